/* What db/collections needs of the library above it, which sets these when it is loaded. */
#ifndef DB_COLLECTIONS_SERVICES_H
#define DB_COLLECTIONS_SERVICES_H

#include <gempool/log.h>

struct collection_services {
    int64_t (*now_ms)(void);
    /* These two are NULL in a program that has only db/. */
    const char *(*hash_password)(const char *password);
    void (*log)(gem_priority priority, const char *format, ...) __attribute__((format(printf, 2, 3)));
};

extern struct collection_services collection_services;

#endif
