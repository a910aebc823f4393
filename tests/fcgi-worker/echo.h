/* A transport in the test's own thread, whose application echoes requests or holds them. */
#ifndef TESTS_FCGI_WORKER_ECHO_H
#define TESTS_FCGI_WORKER_ECHO_H

#include "fcgi-worker/fastcgi/transport.h"
#include "tests/support/fastcgi_peer.h"

/*
 * The answer is "NAME:BODY", from the parameter NAME; "too large"; or as many x's as the parameter SIZE says.
 * A request with the parameter HOLD is not answered, but added to held.
 */
extern struct echo {
    struct fcgi_server *server;
    int listener;
    int port;
    int delivered;
    int turns;
    struct fcgi_request *held[64];
    int held_count;
} echo;

/* Limits left at 0 get roomy defaults. */
void echo_start(struct fcgi_limits limits);

/* One turn of the loop, which waits a little if nothing is due. */
void echo_turn(void);

/* Turns the loop until it has dealt with everything sent so far. */
void echo_turn_until_idle(void);

/* Checks that a new connection is served. */
void echo_check_serving(void);

#define TURN_UNTIL(condition) WAIT_UNTIL((echo_turn(), (condition)))

#endif
