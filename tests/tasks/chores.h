/* The numbers that chores.c and its tests agree on. */
#ifndef TESTS_TASKS_CHORES_H
#define TESTS_TASKS_CHORES_H

enum {
    MEETING_SIZE = 100,
    BACKOFF_MS = 100,
    VETOED_COUNT = 1,
    ITEM_COUNT = 95,
    ITEMS_A_STEP = 10
};

#endif
