/*
 * Makes sure that a member's vote states the commits that it really has. An election is safe because any
 * majority includes a member with every acknowledged commit, whose vote says so. Berkeley DB can make a vote
 * claim too much or too little, and only its internal functions can prevent that.
 */
#include <arpa/inet.h>
#include <fcntl.h>
#include <unistd.h>

#include "db/store/environment.h"

/* NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp): Berkeley DB's, but not in db.h */
typedef int transport(DB_ENV *, const DBT *, const DBT *, const DB_LSN *, int, uint32_t);
transport __repmgr_send;
int __rep_set_transport_int(ENV *environment, int id, transport *send);
int __rep_start_int(ENV *environment, DBT *greeting, uint32_t role);
/* NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */

/* The head of each of its messages, in network order: __rep_control_args in its src/rep/rep.msg. */
struct control {
    uint32_t version, log_version, file, offset, type, generation, seconds, nanoseconds, flags;
};

enum {
    TYPE_VOTE = 30,       /* REP_VOTE1 */
    FLAG_ELECTABLE = 1,   /* REPCTL_ELECTABLE */
    PATIENT_ELECTIONS = 2 /* a member that has just started calls one election even if there is a master */
};

static int send_nothing(DB_ENV *environment, const DBT *control, const DBT *record, const DB_LSN *place,
                        int to, uint32_t flags)
{
    (void)environment, (void)control, (void)record, (void)place, (void)to, (void)flags;
    return DB_REP_UNAVAIL;
}

/*
 * repmgr_start reads the list of members before it takes the role of replica, and so logs two commits of its
 * own. Elections go by the last commit in the log, so a member that had restarted could beat one with
 * acknowledged commits that it lacks. The same goes for any other read.
 */
void ballot_become_replica(const struct store *store)
{
    store_check(store, __rep_set_transport_int(store->environment->env, 0, send_nothing), "become a replica");
    store_check(store, __rep_start_int(store->environment->env, NULL, DB_REP_CLIENT), "become a replica");
}

static bool is_blank_vote(const DBT *bytes)
{
    struct control control;

    if (bytes->size != sizeof control)
        return false;
    memcpy(&control, bytes->data, sizeof control);
    return ntohl(control.type) == TYPE_VOTE && (ntohl(control.flags) & FLAG_ELECTABLE) == 0;
}

/*
 * Holds back a vote that understates this member's commits. Between finding its place in a new master's log
 * and rolling back to it, a replica votes as if it had no commits, yet counts towards the majority. If the
 * master is lost just then, only a restart ends that state. A replica that is copying the whole repository
 * may vote that way, since the others went on without it.
 */
static int send_unless_false(DB_ENV *environment, const DBT *control, const DBT *record, const DB_LSN *place,
                             int to, uint32_t flags)
{
    const struct store *store = environment->app_private;

    if (!is_blank_vote(control) || faccessat(store->folder, FILE_COPYING, F_OK, 0) == 0)
        return __repmgr_send(environment, control, record, place, to, flags);
    if (replication_status().failed_elections >= PATIENT_ELECTIONS)
        store->options.replication->step_down("it lost its master before it could follow it");
    return DB_REP_UNAVAIL;
}

void ballot_watch(struct store *store)
{
    DB_SITE *self;
    int id;

    store->environment->app_private = store;
    store_check(store, store->environment->repmgr_local_site(store->environment, &self), "watch its votes");
    store_check(store, self->get_eid(self, &id), "watch its votes");
    store_check(store, self->close(self), "watch its votes");
    store_check(store, __rep_set_transport_int(store->environment->env, id, send_unless_false),
                "watch its votes");
}
