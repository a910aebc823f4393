/* Seeded choices, and the variables that steer a run. */
#ifndef TESTS_TORTURE_CHANCE_H
#define TESTS_TORTURE_CHANCE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The next number of a sequence. Any state is a good seed, and so is a number that this gives. */
static inline uint64_t roll(uint64_t *state)
{
    uint64_t bits = *state += 0x9e3779b97f4a7c15;

    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

static inline size_t below(uint64_t *state, size_t limit)
{
    return roll(state) % limit;
}

static inline bool one_in(uint64_t *state, size_t times)
{
    return below(state, times) == 0;
}

/* A whole number from the environment, such as TORTURE_SEED. The program ends if it is anything else. */
long torture_setting(const char *variable, long otherwise);

/* Prints a line of results at once: a test that goes on to fail would not flush it. */
void torture_say(const char *format, ...) __attribute__((format(printf, 1, 2)));

#endif
