/* Adds what a process has counted, and what the kernel knows of it, to its entry in the report. */
#ifndef CONTROL_MONITOR_PROCESS_FIGURES_H
#define CONTROL_MONITOR_PROCESS_FIGURES_H

#include <jansson.h>

/* Each goes by the entry's pid, and leaves out what it cannot read. */
void figures_add_gem(json_t *gem);
void figures_add_stone(json_t *stone, const char *home);

/* A new array of the upper bounds that every histogram's counts share. */
json_t *figures_bounds(void);

#endif
