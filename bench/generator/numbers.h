/* A growing list of numbers, such as latencies. Any failure ends the program with status 1. */
#ifndef BENCH_NUMBERS_H
#define BENCH_NUMBERS_H

#include <stddef.h>

struct numbers {
    long *items;
    size_t count, capacity;
};

void numbers_append(struct numbers *numbers, long number);

/* There must be at least one. */
void numbers_sort(struct numbers *numbers);

/* Sorts them, and fails unless each is `step` more than the one before; or with 0, differs from it. */
void numbers_expect_steps(struct numbers *numbers, long step);

#endif
