/* Keeps and sorts lists of numbers. */
#include "bench/generator/numbers.h"

#include <err.h>
#include <stdlib.h>

void numbers_append(struct numbers *numbers, long number)
{
    if (numbers->count == numbers->capacity) {
        numbers->capacity = 2 * numbers->capacity + 65536;
        numbers->items = reallocarray(numbers->items, numbers->capacity, sizeof number);
        if (numbers->items == NULL)
            err(1, "reallocarray");
    }
    numbers->items[numbers->count++] = number;
}

static int compare(const void *a, const void *b)
{
    return (*(const long *)a > *(const long *)b) - (*(const long *)a < *(const long *)b);
}

void numbers_sort(struct numbers *numbers)
{
    if (numbers->count == 0)
        errx(1, "no request was answered");
    qsort(numbers->items, numbers->count, sizeof(long), compare);
}

void numbers_expect_steps(struct numbers *numbers, long step)
{
    numbers_sort(numbers);
    for (size_t i = 1; i < numbers->count; i++) {
        long rise = numbers->items[i] - numbers->items[i - 1];
        if (step != 0 ? rise != step : rise == 0)
            errx(1, "%ld was given after %ld", numbers->items[i], numbers->items[i - 1]);
    }
}
