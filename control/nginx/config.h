/* The nginx configuration for a server. A function that returns false or NULL has recorded a failure(). */
#ifndef CONTROL_NGINX_CONFIG_H
#define CONTROL_NGINX_CONFIG_H

#include "control/config/registry.h"

enum nginx_form {
    NGINX_SITE,
    NGINX_UPSTREAM,
    NGINX_LOCATION,
    NGINX_STANDALONE
};

struct endpoint {
    const char *host; /* an IPv6 address has no brackets here */
    int port;
};

struct nginx_plan {
    enum nginx_form form;
    struct endpoint listen;
    const char *folder;           /* of a standalone nginx: absolute, and created if it is missing */
    const json_t *upstream_hosts; /* an array. NULL: the server's bind address */
    int *inherited; /* if the caller starts nginx: set to a descriptor to pass it, if it needs one */
};

/* Reads ADDR:PORT, or a bare PORT on loopback. NULL gives the default. The port may be 0. */
bool endpoint_parse(TALLOC_CTX *owner, const char *text, struct endpoint *endpoint);

char *endpoint_text(TALLOC_CTX *owner, struct endpoint endpoint);

/* Whether the text can stand as a host name or an address in a configuration. */
bool nginx_is_host(const char *text);

const char *nginx_config(TALLOC_CTX *owner, const char *home, const struct server *server,
                         const struct nginx_plan *plan);

/* The files in nginx/, which the build turns into these strings. */
extern const char template_location[], template_locations[], template_proxies[], template_site[],
    template_standalone[], template_static[], template_upstream[];

#endif
