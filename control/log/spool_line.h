/* How the log loader turns a line of the spool into an entry. */
#ifndef CONTROL_LOG_SPOOL_LINE_H
#define CONTROL_LOG_SPOOL_LINE_H

#include <stddef.h>
#include <stdint.h>

/*
 * In the current transaction, stores the line as the entry after *last_id, or adds its variables to an
 * earlier entry. A line that a full disk or a power cut has torn is passed over.
 */
void spool_line_store(const char *line, size_t size, int64_t *last_id);

#endif
