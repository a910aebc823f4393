/* A running application for the system tests: real nginx, gems and stone, in a throwaway home. */
#ifndef TESTS_SYSTEM_SITE_H
#define TESTS_SYSTEM_SITE_H

#include "tests/support/fastcgi_peer.h"
#include "tests/support/home.h"
#include "tests/support/http_client.h"

#define SITE_NAME "site"

extern struct site {
    struct test_home *home;
    const char *module;
    int gems;
    struct http_client *client; /* through nginx */
} site;

/* Starts the module at this path as the site. settings is NULL, or "KEY=VALUE"s and then NULL. */
void site_serve(struct test_home *home, const char *module, int gems, const char *const *settings);

/* The same in a new home, for examples/bank.c or probe.c. */
void serve_bank(int gems);
void serve_probe(int gems, const char *const *settings);
#define SETTINGS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* Gems count from 0. */
pid_t site_gem_pid(int gem);
char *site_gem_log(int gem);

/* A FastCGI connection to one gem, past nginx. */
int site_connect(int gem);

/* A FastCGI request for "METHOD /path", as nginx would send it. A NULL id is one that was never used. */
struct buffer site_request(const char *line, const char *id);

/* Sends one on a connection of its own, and returns the connection, or the CGI response. */
int site_send(int gem, const char *line);
char *site_ask(int gem, const char *line);

/* The path of a file in test_folder(), and the number of lines in one: 0 if it is not there. */
char *site_file(const char *name);
int site_lines(const char *name);

/* A gate is a file that makes a handler, or a flush, wait. See probe.c and flush_gate.c. */
void gate_close(const char *name);
void gate_open(const char *name);

#endif
