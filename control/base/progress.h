/* A line on standard error that shows how far a long command has got, if that is a terminal. */
#ifndef CONTROL_BASE_PROGRESS_H
#define CONTROL_BASE_PROGRESS_H

#include <stdint.h>

/* Shows a percentage, or the count if the total is 0. It redraws ten times a second at most. */
void progress_show(const char *doing, int64_t done, int64_t total);

/* Wipes the line, if there is one. Call it before printing anything else. */
void progress_end(void);

#endif
