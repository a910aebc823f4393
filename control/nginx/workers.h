/* Who a standalone nginx's workers run as, and how they reach their files. They never run as root. */
#ifndef CONTROL_NGINX_WORKERS_H
#define CONTROL_NGINX_WORKERS_H

#include "control/nginx/config.h"

struct nginx_workers {
    const char *user_line;     /* of the configuration */
    const char *temporary;     /* the folder for large bodies and replies */
    const char *static_folder; /* "" for none */
};

/* False with a failure(), if they could not reach something that they need. */
bool nginx_workers_plan(TALLOC_CTX *owner, const struct server *server, const struct nginx_plan *plan,
                        struct nginx_workers *workers);

#endif
