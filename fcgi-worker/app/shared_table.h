/* A table of words that all the gems of a server on this host share, and that outlives any of them. */
#ifndef FCGI_WORKER_APP_SHARED_TABLE_H
#define FCGI_WORKER_APP_SHARED_TABLE_H

#include <stdatomic.h>

#include "fcgi-worker/app/launch.h"

/*
 * Maps the home's file run/SERVER.KIND, which starts as zeros, for the life of the process. A gem may die
 * between any two stores, so each word must make sense by itself. If the file cannot be had, it logs a
 * warning and gives a table of this process alone.
 */
void *shared_table_open(const struct launch *launch, const char *kind, size_t size);

#endif
