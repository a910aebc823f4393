/* Checks that the objects in a view hold together: their records, references, sizes and indexes. */
#ifndef CONTROL_DATA_AUDIT_H
#define CONTROL_DATA_AUDIT_H

#include "control/disk/inspection.h"

struct audit {
    damage_report *report;
    void *data;

    /* What was checked. */
    int64_t objects;
    int64_t references;
    int64_t indexes;
};

/* False with a failure() if it could not read them all. */
bool audit_objects(const char *home, struct audit *audit);

#endif
