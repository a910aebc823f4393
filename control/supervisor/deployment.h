/*
 * A deployment is a copy of a server's code, templates and settings, made at one start or restart. Gems are
 * started from it, and never from the registered files, which may be half-written or newer than the data.
 */
#ifndef CONTROL_SUPERVISOR_DEPLOYMENT_H
#define CONTROL_SUPERVISOR_DEPLOYMENT_H

#include "control/base/process.h"
#include "control/config/registry.h"

struct deployment {
    const char *name;
    const char *program; /* gempool-gem or gempool-lua-gem */
    const char *folder;  /* holds the copy of the module */
    json_t *settings;
    json_t *launch;
    bool has_served; /* some gem of it has been ready */
    int users;       /* the slots that use it. It is freed with the last */
};

/* Copies the module into folder, which is emptied now and removed with the deployment. NULL on failure. */
struct deployment *deployment_new(TALLOC_CTX *owner, const char *home, const struct server *server,
                                  const char *folder);

/*
 * How to run one gem. listener and control may be -1; without control the gem is not supervised. The result
 * owns the descriptor of the launch description. NULL on failure.
 */
struct launch *deployment_launch(TALLOC_CTX *owner, const struct deployment *deployment, const char *port,
                                 int listener, int control);

#endif
