/* Memory that is shared with sessions, and how much memory there is. */
#ifndef DB_STONE_MEMORY_H
#define DB_STONE_MEMORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A descriptor for zeros that no session can shrink. They cost nothing until they are used. -1 with errno. */
int memory_create(const char *name, size_t size);

/* The same, mapped for writing. Returns NULL with errno. */
void *memory_share(const char *name, size_t size, int *fd);

/* Lets only the mappings made so far write, so that a crashing gem cannot damage what the others read. */
bool memory_forbid_writers(int fd);

/* A second descriptor, through which nothing can be written. -1 with errno. */
int memory_open_read_only(int fd);

/* The most that memory_create can make, since a limit on the size of files applies to it. */
uint64_t memory_shareable(void);

/* The machine's memory, or less if a control group or a limit on address space allows this process less. */
uint64_t memory_limit(void);

/* The lowest limit on the groups that a file like /proc/self/cgroup lists, under that root; or UINT64_MAX. */
uint64_t memory_limit_of_groups(const char *list_path, const char *root);

#endif
