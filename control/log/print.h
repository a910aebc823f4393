/* Entries as people read them. All that came from users is escaped. */
#ifndef CONTROL_LOG_PRINT_H
#define CONTROL_LOG_PRINT_H

#include <gempool/log.h>

void print_summary(const gem_log_entry *entry);
void print_whole(gem_log_entry *entry);

#endif
