/*
 * Keeps an application's tasks from being claimed, on any host, while a migration waits for the running ones.
 * All of these use the current transaction.
 */
#ifndef FCGI_WORKER_TASKS_PAUSE_H
#define FCGI_WORKER_TASKS_PAUSE_H

#include <gempool/value.h>
#include <stdbool.h>
#include <stdint.h>

/* The holder is an id that the caller keeps locked. The pause ends with that lock, or with a holder of 0. */
void pause_set_holder(const char *application, uint64_t holder);

/* 0 if the tasks are not paused. */
uint64_t pause_holder(const char *application);

/*
 * NULL unless a task may be claimed, and then the commit conflicts with a pause that begins before it. The
 * second function is a cheaper check for later transactions, of the object that the first gave.
 */
gem_object *pause_allows_claim(const char *application);
bool pause_still_allows_claim(gem_object *pause);

/*
 * Whether a live gem is running a task that has a forked step. With new_stone_grace, the gem of a task that
 * was claimed under an earlier stone is taken to be alive.
 */
bool pause_has_forked_work(const char *application, bool new_stone_grace);

#endif
