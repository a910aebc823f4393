/*
 * A post is one port or resource, served from one snapshot, by a gem that is replaced whenever it dies.
 * During a restart a port has two posts, which share its listening socket.
 */
#ifndef CONTROL_SUPERVISOR_GEM_SLOT_H
#define CONTROL_SUPERVISOR_GEM_SLOT_H

#include "control/supervisor/child.h"
#include "control/supervisor/deployment.h"

enum post_state {
    POST_CANDIDATE, /* a job is trying it out: its gem is started by the job, and is not replaced */
    POST_SERVING,
    POST_LEAVING /* it ends with its gem */
};

struct post {
    TAILQ_ENTRY(post) link;
    struct supervisor *supervisor;
    struct snapshot *snapshot;
    const char *name;
    const char *port;
    const char *label; /* NAME-PORT */
    enum post_state state;
    int listener; /* -1 for a resource */
    struct child *gem;
    struct backoff backoff;
    int leave_signal; /* still to be sent */
    bool announced;   /* the gem's pid file is written */
    unsigned replacements;
    char *cause; /* why its last gem failed to start, or a candidate's died */
};

/* A candidate without a gem. It takes over the listener. */
struct post *post_new(struct supervisor *supervisor, struct snapshot *snapshot, const char *port,
                      int listener);

/* Starts its gem, or sets its cause. */
void post_fill(struct post *post);

bool post_ready(const struct post *post);

/* Makes a ready candidate the one that serves. */
void post_appoint(struct post *post);

/* Ends the post with SIGTERM (stop), SIGQUIT (drain) or SIGKILL. */
void post_dismiss(struct post *post, int signal_number);

/* Gives gems that are leaving no more than stop-timeout from now. One being recycled has had longer. */
void posts_hurry(struct supervisor *supervisor, const char *name, const char *port);

/* Whether it has this server and port. NULL matches any. */
bool post_matches(const struct post *post, const char *name, const char *port);

/* The first post that matches and is in this state, or NULL. */
struct post *post_find(const struct supervisor *supervisor, const char *name, const char *port,
                       enum post_state state);

void posts_advance(struct supervisor *supervisor);

/* A new array, with an object for each post. */
json_t *posts_describe(const struct supervisor *supervisor);

#endif
