/* A tag for the type, then the value. docs/storage.md has the table. */
#include "db/objects/sort_key.h"

#include <gempool/exception.h>
#include <gempool/index.h>
#include <math.h>

#include "db/core/value.h"
#include "db/wire/codec.h"

#define SIGN_BIT ((uint64_t)1 << 63)

enum tag {
    TAG_NIL = 1,
    TAG_BOOL,
    TAG_NUMBER,
    TAG_STRING,
    TAG_BYTES,
    TAG_REFERENCE,
    TAG_NAN
};

static enum tag tag_of(gem_value value)
{
    static const enum tag tags[] = {[GEM_NIL] = TAG_NIL,
                                    [GEM_BOOL] = TAG_BOOL,
                                    [GEM_INT] = TAG_NUMBER,
                                    [GEM_DOUBLE] = TAG_NUMBER,
                                    [GEM_STRING] = TAG_STRING,
                                    [GEM_BYTES] = TAG_BYTES,
                                    [GEM_REFERENCE] = TAG_REFERENCE};

    if ((unsigned)value.type > GEM_REFERENCE)
        gem_raise(GEM_TYPE_ERROR, "that is not a value: its type is %d", (int)value.type);
    return value.type == GEM_DOUBLE && isnan(value.real) ? TAG_NAN : tags[value.type];
}

/* Neighbouring doubles have neighbouring ranks. */
static uint64_t rank_of(double real)
{
    uint64_t bits;

    memcpy(&bits, &real, sizeof bits);
    return real < 0 ? ~bits : bits | SIGN_BIT;
}

static double real_of(uint64_t rank)
{
    uint64_t bits = (rank & SIGN_BIT) != 0 ? rank & ~SIGN_BIT : ~rank;
    double real;

    memcpy(&real, &bits, sizeof real);
    return real;
}

/* The greatest double that is not above the number, then what is left of an integer too large for one. */
static void add_number(struct buffer *key, gem_value number)
{
    double real = number.type == GEM_INT ? (double)number.integer : number.real;
    uint64_t rank = rank_of(real);
    int64_t left = 0;

    if (number.type == GEM_INT) {
        if (real >= 0x1p63 || (int64_t)real > number.integer)
            rank--;
        left = number.integer - (int64_t)real_of(rank);
    }
    write_u64(key, rank);
    buffer_add(key, (uint8_t[]){(uint8_t)(left >> 8), (uint8_t)left}, 2);
}

static void check_size(size_t size)
{
    if (size > GEM_INDEX_KEY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "the values that an index sorts an element by may take %d bytes together",
                  GEM_INDEX_KEY_LIMIT);
}

void sort_key_add(struct buffer *key, gem_value value)
{
    enum tag tag = tag_of(value);

    buffer_add_byte(key, (uint8_t)tag);
    if (tag == TAG_BOOL) {
        buffer_add_byte(key, value.boolean);
    } else if (tag == TAG_NUMBER) {
        add_number(key, value);
    } else if (tag == TAG_STRING || tag == TAG_BYTES) {
        check_size(value.size);
        write_terminated(key, (struct slice){value.bytes, value.size});
    } else if (tag == TAG_REFERENCE) {
        write_u64(key, id_of(value.object));
    }
    check_size(key->size);
}

void sort_key_add_prefix(struct buffer *key, gem_value prefix)
{
    sort_key_add(key, prefix);
    key->size -= 2; /* the terminator */
}

void sort_key_type_bounds(gem_value value, uint8_t *first, uint8_t *end)
{
    *first = (uint8_t)tag_of(value);
    *end = (uint8_t)(*first + 1);
}
