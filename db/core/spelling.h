/* Finds the known name that a misspelt one was meant as. */
#ifndef DB_CORE_SPELLING_H
#define DB_CORE_SPELLING_H

#include <stdbool.h>

/* Whether a known name is close enough to be what was meant, and closer than *best (start it at 0). */
bool spelling_nearer(const char *typed, const char *known, int *best);

#endif
