/* One kept-alive loopback connection of the load generator. Any failure ends the program with status 1. */
#ifndef BENCH_CLIENT_H
#define BENCH_CLIENT_H

#include <stddef.h>
#include <stdint.h>

struct client {
    int fd;
    long sent_at;
    long subject, other, amount; /* what the request in flight is about */
    long value;                  /* the last that it was told */
    char cookie[256];
    size_t size;
    char reply[4096];
};

/* The port that clients connect to. */
extern uint16_t client_port;

long now_ns(void);

void client_connect(struct client *client);

/* Sends a GET if `form` is NULL, and otherwise a POST. */
void client_send(struct client *client, const char *form, const char *path_format, ...)
    __attribute__((format(printf, 3, 4)));

/* Reads once. Returns the body when the reply is whole, and until then NULL. The status must be 200. */
const char *client_receive(struct client *client);

/* Reads until the reply is whole, and returns its body. */
const char *client_await(struct client *client);

/* Prints the reply as a wrong one. */
_Noreturn void client_reject(const struct client *client);

/* The number after the next such label, which *text is moved past; or -1. */
long number_after(const char **text, const char *label);

#endif
