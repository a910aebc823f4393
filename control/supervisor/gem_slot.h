/*
 * A slot keeps one gem running for a port or resource, from one deployment, and replaces the gem whenever it
 * dies. During a restart a port has two slots, old and new, which share its listening socket.
 */
#ifndef CONTROL_SUPERVISOR_GEM_SLOT_H
#define CONTROL_SUPERVISOR_GEM_SLOT_H

#include "control/supervisor/child.h"
#include "control/supervisor/deployment.h"

enum gem_slot_state {
    SLOT_CANDIDATE, /* a start or restart is trying it: its gem is not replaced if it dies */
    SLOT_SERVING,
    SLOT_LEAVING /* its gem has been told to stop, and the slot is freed when that exits */
};

struct gem_slot {
    TAILQ_ENTRY(gem_slot) link;
    struct supervisor *supervisor;
    struct deployment *deployment;
    const char *name;
    const char *port;
    const char *label; /* NAME-PORT */
    enum gem_slot_state state;
    int listener; /* -1 for a resource */
    struct child *gem;
    struct backoff backoff;
    int leave_signal; /* still to be sent */
    bool announced;   /* the gem's pid file is written */
    unsigned replacements;
    char *cause; /* why its last gem failed to start, or a candidate's died */
};

/* A new slot in the state SLOT_CANDIDATE, with no gem yet. It owns the listener from now on. */
struct gem_slot *gem_slot_new(struct supervisor *supervisor, struct deployment *deployment, const char *port,
                              int listener);

/* Starts the slot's gem. If that fails, slot->cause says why. */
void gem_slot_start_gem(struct gem_slot *slot);

bool gem_slot_ready(const struct gem_slot *slot);

/* Makes a ready candidate the one that serves. */
void gem_slot_promote(struct gem_slot *slot);

/* Stops the slot's gem with SIGTERM (stop), SIGQUIT (drain) or SIGKILL, and then frees the slot. */
void gem_slot_stop(struct gem_slot *slot, int signal_number);

/*
 * Gives the gems that are stopping no more than stop-timeout from now. This matters for a gem that is being
 * recycled, which was given time for its longest request as well.
 */
void gem_slots_cap_stop_time(struct supervisor *supervisor, const char *name, const char *port);

/* Whether it has this server and port. NULL matches any. */
bool gem_slot_matches(const struct gem_slot *slot, const char *name, const char *port);

/* The first slot that matches and is in this state, or NULL. */
struct gem_slot *gem_slot_find(const struct supervisor *supervisor, const char *name, const char *port,
                               enum gem_slot_state state);

void gem_slots_advance(struct supervisor *supervisor);

/* A new array, with an object for each slot. */
json_t *gem_slots_describe(const struct supervisor *supervisor);

#endif
