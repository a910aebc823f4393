/* Computes the checksum many bytes at a time. */
#include "db/store/checksum.h"

enum {
    LANES = 32
};

/*
 * Lane i sums bytes i, i + LANES and so on, so no lane waits for another and the compiler can use vector
 * instructions. The lanes are then added to the sum as if each were one byte.
 */
static inline __attribute__((always_inline)) uint32_t add_rows(uint32_t sum, const uint8_t *bytes,
                                                               size_t rows)
{
    const uint32_t row_factor = 0x1137c401; /* 33 to the power of LANES, in 32 bits */
    uint32_t lanes[LANES] = {[LANES - 1] = sum};

    for (; rows > 0; rows--, bytes += LANES) {
#pragma GCC unroll 4
        for (size_t i = 0; i < LANES; i++)
            lanes[i] = lanes[i] * row_factor + bytes[i];
    }
    sum = 0;
    for (size_t i = 0; i < LANES; i++)
        sum = sum * 33 + lanes[i];
    return sum;
}

#ifdef __x86_64__
/* The baseline of this processor has no vector multiplication of 32 bits. */
static __attribute__((target("avx2"))) uint32_t add_rows_avx2(uint32_t sum, const uint8_t *bytes, size_t rows)
{
    return add_rows(sum, bytes, rows);
}
#endif

static uint32_t add_rows_fastest(uint32_t sum, const uint8_t *bytes, size_t rows)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2"))
        return add_rows_avx2(sum, bytes, rows);
#endif
    return add_rows(sum, bytes, rows);
}

uint32_t checksum_add(uint32_t sum, const uint8_t *bytes, size_t size)
{
    size_t rows = size / LANES;
    size_t done = rows > 2 ? rows * LANES : 0;

    if (done > 0)
        sum = add_rows_fastest(sum, bytes, rows);
    for (; done < size; done++)
        sum = sum * 33 + bytes[done];
    return sum;
}
