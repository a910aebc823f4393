/* A server on loopback, with a thread for each connection, that lasts until the test's process ends. */
#ifndef TESTS_CLIENTS_MOCK_H
#define TESTS_CLIENTS_MOCK_H

#include <stdio.h>

#include "tests/kit/checks.h"

/* Reads the connection from in, and writes to fd. */
typedef void mock_handler(FILE *in, int fd);

/* Returns the port. It also keeps libcurl from sending requests for loopback to a proxy. */
int mock_start(mock_handler *handler);

/* What handlers have noted, in order; and forgetting it. */
void mock_note(const char *bytes, size_t size);
char *mock_notes(void);
void mock_forget(void);

/* Returns once the client has closed the connection. */
void mock_stall(FILE *in);

/* Logs in to a throwaway repository, outside a transaction. */
gem_test *plain_session(void);

#endif
