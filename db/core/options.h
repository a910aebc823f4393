/*
 * Takes the options that a program passes to a public function, which it may have been compiled with fewer
 * of. So a new option goes last, and begins past the struct's old size: an old program's padding may hold
 * anything.
 */
#ifndef DB_CORE_OPTIONS_H
#define DB_CORE_OPTIONS_H

#include <gempool/exception.h>
#include <string.h>

/* Those that the program did not know of are zero. */
static inline void options_read(void *known, size_t known_size, const void *given, size_t size)
{
    if (given == NULL)
        gem_raise(GEM_USAGE_ERROR, "the options are NULL");
    if (size > known_size)
        gem_raise(GEM_USAGE_ERROR, "this program was compiled for a newer gempool than it is running with");
    memset(known, 0, known_size);
    memcpy(known, given, size);
}

#endif
