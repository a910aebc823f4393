/*
 * A list of rows in an unnamed file. They may hold passwords, so they are encrypted with a key that only this
 * process has. A failure raises.
 */
#ifndef CONTROL_LOAD_SPOOL_H
#define CONTROL_LOAD_SPOOL_H

#include <stdbool.h>

#include "db/core/buffer.h"

struct spool;

struct spool *spool_new(TALLOC_CTX *owner, const char *home);

/* All rows are added before any is read. */
void spool_add(struct spool *spool, struct slice row);

/* Reads the row at *offset, which starts at 0 and is moved past it. The row lasts until the next call. */
bool spool_read(struct spool *spool, int64_t *offset, struct slice *row);

#endif
