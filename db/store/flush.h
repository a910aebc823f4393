/* Flushing the repository's files, where Berkeley DB alone would leave them open to a power cut. */
#ifndef DB_STORE_FLUSH_H
#define DB_STORE_FLUSH_H

#include <stdbool.h>

/*
 * Flushes what an earlier stone left in the folder, and takes over Berkeley DB's flushes. Call it before the
 * environment is opened. The folder must stay open for as long as that is.
 */
void flush_take_over(int folder);

/* Flushes any file. What an earlier flush failed to write can then no longer be read. False with errno. */
bool flush_and_forget(int fd);

#endif
