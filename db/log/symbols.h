/* From an address in a module to function, file and line. Any thread may call it, but no signal handler. */
#ifndef DB_LOG_SYMBOLS_H
#define DB_LOG_SYMBOLS_H

#include <stddef.h>
#include <stdint.h>

enum {
    INLINE_LIMIT = 6
};

/* What is not known is NULL or 0. A relative file name starts at the folder. */
struct place {
    const char *function;
    const char *folder;
    const char *file;
    int line;
};

/* One for the function, after one for each call that was inlined into it, innermost first. */
struct places {
    size_t count; /* at least 1 */
    struct place at[INLINE_LIMIT];
};

/* The address is as the module was linked. The strings last until symbols_forget. */
struct places symbols_find(const char *module, uint64_t address);

/* The place's file as one path, in room, or NULL. */
const char *place_path(const struct place *place, char *room, size_t size);

/* Closes the modules. No other thread may be using their strings. */
void symbols_forget(void);

#endif
