/*
 * A private nginx in front of one server, for as long as a command runs. A function that returns false or
 * NULL has recorded a failure().
 */
#ifndef CONTROL_NGINX_PRIVATE_H
#define CONTROL_NGINX_PRIVATE_H

#include "control/nginx/config.h"

struct private_nginx {
    const char *home;
    const char *program;
    const char *url; /* where this machine reaches it, with no final slash */
    struct nginx_plan plan;
    int inherited; /* see struct nginx_plan */
    int last_port;

    /* If set, the server is unregistered as soon as it has started, and nginx ends when the server stops. */
    bool transient;

    bool started; /* set by private_nginx_serve, if the server did */

    const char *task_server; /* NULL, or another server to start and stop with it */

    /* If not NULL, it is called a few times a second while the server runs. */
    void (*on_tick)(void *data);
    void *data;
};

/* Finds nginx, and checks that the address is free. Port 0 stands for any free one. It creates nothing. */
struct private_nginx *private_nginx_new(TALLOC_CTX *owner, const char *home, const char *name,
                                        struct endpoint listen);

/* Free ports for the server's gems, as a value of the setting ports. */
const char *private_nginx_gem_ports(struct private_nginx *nginx);

/* Starts the server and nginx, prints the greeting once they answer, and stops both at Ctrl-C. */
bool private_nginx_serve(struct private_nginx *nginx, const struct server *server, const char *greeting);

#endif
