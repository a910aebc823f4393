/* Flushing the repository's files, where Berkeley DB alone would leave them open to a power cut. */
#ifndef DB_STORE_FLUSH_H
#define DB_STORE_FLUSH_H

#include <stdbool.h>

/*
 * Flushes what an earlier stone left in the folder, and takes over Berkeley DB's flushes. Call it before the
 * environment is opened. The folder must stay open for as long as that is.
 */
void flush_take_over(int folder);

/* Flushes one of the folder's files, and its name. A failure ends the process. */
void flush_or_exit(int fd);

/* Flushes any file. False with errno; what did not reach the disk can then no longer be read either. */
bool flush_or_forget(int fd);

#endif
