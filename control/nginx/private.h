/*
 * A private nginx in front of one server, for as long as a command runs. A function that returns false or
 * NULL has recorded a failure().
 */
#ifndef CONTROL_NGINX_PRIVATE_H
#define CONTROL_NGINX_PRIVATE_H

#include "control/nginx/config.h"

struct front {
    const char *home;
    const char *program;
    const char *url; /* where this machine reaches it, with no final slash */
    struct nginx_plan plan;
    int inherited; /* see struct nginx_plan */
    int last_port;

    /* The server is unregistered once it has started. Nothing can start it again, so its stop ends nginx. */
    bool transient;

    bool started; /* set by front_serve, if the server did */

    const char *companion; /* NULL, or another server to start and stop with it */

    /* If not NULL, it is called a few times a second while the server runs. */
    void (*attend)(void *data);
    void *data;
};

/* Finds nginx, and checks that the address is free. Port 0 stands for any free one. It creates nothing. */
struct front *front_new(TALLOC_CTX *owner, const char *home, const char *name, struct endpoint listen);

/* Free ports for the server's gems, as a value of the setting ports. */
const char *front_gem_ports(struct front *front);

/* Starts the server and nginx, prints the greeting once they answer, and stops both at Ctrl-C. */
bool front_serve(struct front *front, const struct server *server, const char *greeting);

#endif
