/* The numbers that chores.c and its tests agree on. */
#ifndef TESTS_TASKS_CHORES_H
#define TESTS_TASKS_CHORES_H

#include <gempool/app.h>

enum {
    MEETING_SIZE = 100,
    BACKOFF_MS = 100,
    VETOED_COUNT = 1,
    ITEM_COUNT = 95,
    ITEMS_A_STEP = 10
};

/* What chores.c and quick_chores.c have of each other. */
void add_line(const char *name, const char *line);
void pass_gate(const char *gate);
int64_t bump(const char *name);
void declare_quick_tasks(gem_app *app);

#endif
