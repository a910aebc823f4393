/* Adds the log archive's files to a copy of a backup, and tells whether the archive is whole. */
#ifndef CONTROL_BACKUP_ROLL_FORWARD_H
#define CONTROL_BACKUP_ROLL_FORWARD_H

#include "control/backup/folder.h"
#include "control/disk/staging.h"

struct roll_forward {
    const char *loss; /* why archived commits may be missing, or NULL. What precedes them has been added */
    bool end_known;   /* false for an archive that an older gempool wrote, which did not record its end */
};

/* False with a failure(). */
bool roll_forward(struct staging *staging, const char *archive, const struct backup_facts *facts,
                  struct roll_forward *outcome);

#endif
