/*
 * Which log files a member removes. Berkeley DB would keep only those since the last checkpoint, but an
 * election may roll that checkpoint back, as it does the one that each start logs. The member would then have
 * to copy the whole repository again, or would fail at every attempt to roll back. So the master decides for
 * all, once a quorum has its checkpoint.
 */
#include <stdlib.h>
#include <unistd.h>

#include "db/store/environment.h"

enum {
    SPARE_FILES = 4 /* for a replica that will be back soon */
};

/* NOLINTNEXTLINE(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp): Berkeley DB's, not in db.h */
int __log_get_stable_lsn(ENV *environment, DB_LSN *place, int for_replicas_too);

/* The first file that the master's last checkpoint, a replica or a copy needs; or 0. */
static uint32_t first_needed_by_group(const struct store *store)
{
    char **names = NULL;
    uint32_t first = 0;
    int status = store->environment->log_archive(store->environment, &names, 0);

    store_check(store, status == DB_REP_LOCKOUT ? 0 : status, "list old log files");
    for (char **name = names; name != NULL && *name != NULL; name++)
        first = (uint32_t)strtoul(*name + strlen("log."), NULL, 10) + 1;
    free((void *)names);
    return first;
}

static uint32_t first_needed(const struct store *store)
{
    struct group_status membership = replication_status();
    uint32_t first = first_needed_by_group(store);
    bool alone = true;
    DB_LSN own;

    for (size_t i = 0; i < membership.count; i++)
        alone &= !membership.peers[i].connected;
    /* Berkeley DB keeps the log for the last replica that it heard from, however long ago that was. */
    if (alone && __log_get_stable_lsn(store->environment->env, &own, 0) == 0 &&
        own.file > first + SPARE_FILES)
        return own.file - SPARE_FILES;
    return first;
}

void pruning_remove_logs(struct store *store)
{
    char name[LOG_NAME_SIZE];
    uint32_t first;
    uint32_t last;

    if (replication_lease() != 0)
        lease_give_up_logs(store, first_needed(store));
    if (!log_span(store->folder, &first, &last))
        return;
    for (; first < lease_first_log() && first < last; first++)
        unlinkat(store->folder, log_name(name, first), 0);
}
