/* Compares names by their edit distance. */
#include "db/core/spelling.h"

#include <string.h>

enum {
    NAME_LIMIT = 64
};

static int least(int left, int right)
{
    return left < right ? left : right;
}

static int edit_distance(const char *left, int left_size, const char *right, int right_size)
{
    int row[NAME_LIMIT + 1] = {0};

    for (int j = 0; j <= right_size; j++)
        row[j] = j;
    for (int i = 1; i <= left_size; i++) {
        int diagonal = row[0];
        row[0] = i;
        for (int j = 1; j <= right_size; j++) {
            int above = row[j];
            row[j] = least(least(above, row[j - 1]) + 1, diagonal + (left[i - 1] != right[j - 1]));
            diagonal = above;
        }
    }
    return row[right_size];
}

bool spelling_nearer(const char *typed, const char *known, int *best)
{
    int size = (int)strnlen(typed, NAME_LIMIT);
    int distance = edit_distance(typed, size, known, (int)strnlen(known, NAME_LIMIT));
    int score = NAME_LIMIT + 1 - distance;
    bool near = distance <= (size < 4 ? 1 : 2) || (size >= 4 && strstr(known, typed) != NULL);

    if (!near || score <= *best)
        return false;
    *best = score;
    return true;
}
