/* A graph of what must have come before what, and the search for a cycle in it. */
#ifndef TESTS_TORTURE_ORDER_H
#define TESTS_TORTURE_ORDER_H

#include <stddef.h>
#include <talloc.h>

struct order;

struct precedence {
    size_t from;
    size_t to;
    const char *why;
};

/* Nodes are numbered from 0. */
struct order *order_new(TALLOC_CTX *owner, size_t nodes);
void order_add(struct order *order, struct precedence precedence);

/* A cycle's edges in turn, as a talloc array; or NULL. It is the shortest through one of its nodes. */
struct precedence *order_find_cycle(struct order *order);

#endif
