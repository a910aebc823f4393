/* The garbage collector, and looking through every object. */
#ifndef GEMPOOL_COLLECT_H
#define GEMPOOL_COLLECT_H

#include <gempool/value.h>

typedef enum gem_collection_outcome {
    GEM_COLLECTED,
    GEM_COLLECTOR_BUSY, /* another session is collecting */
    GEM_COLLECTION_STOPPED
} gem_collection_outcome;

typedef struct gem_collection {
    gem_collection_outcome outcome;
    int64_t live;  /* objects found reachable */
    int64_t freed; /* objects deleted */
} gem_collection;

/*
 * Deletes the objects that nothing leads to, while other sessions go on working. It is for a plain session,
 * whose transaction it aborts. It calls go_on(data), unless that is NULL, several times a second, and stops
 * if told to. Stopping or dying at any point is harmless.
 */
gem_collection gem_collect(bool (*go_on)(void *data), void *data);

/*
 * The first reachable object of a class whose id is above that one, or NULL. Start from 0; the id serves in a
 * later transaction too. Starting reads every reachable object, and the calls that follow go through what
 * that found. A plain session's later transaction reads them again at the end of those, or after a pause of
 * two seconds. Each request reads them for itself.
 */
gem_object *gem_next_instance(const char *class_name, uint64_t after_id);

#endif
