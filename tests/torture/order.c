/* Finds a node on a cycle depth first, and then the shortest way back to it breadth first. */
#include "tests/torture/order.h"

#include <stdbool.h>

#include "db/core/buffer.h"

/* Edges are numbered from 1, so that 0 is none. */
struct edge {
    struct precedence precedence;
    size_t next; /* from the same node */
};

struct node {
    size_t first;
    size_t untried;
    size_t reached_by;
    enum {
        UNSEEN,
        ON_PATH,
        DONE
    } state;
};

struct order {
    size_t count;
    struct node *nodes;
    size_t *pending; /* a stack of nodes, and then a queue */
    struct buffer edges;
};

struct order *order_new(TALLOC_CTX *owner, size_t nodes)
{
    struct order *order = talloc(owner, struct order);

    *order = (struct order){.count = nodes,
                            .nodes = talloc_zero_array(order, struct node, (unsigned)nodes),
                            .pending = talloc_array(order, size_t, (unsigned)nodes + 1),
                            .edges.owner = order};
    return order;
}

static const struct edge *edge_at(const struct order *order, size_t number)
{
    return (const struct edge *)order->edges.data + number - 1;
}

void order_add(struct order *order, struct precedence precedence)
{
    struct node *from = &order->nodes[precedence.from];

    buffer_add(&order->edges, &(struct edge){precedence, from->first}, sizeof(struct edge));
    from->first = from->untried = order->edges.size / sizeof(struct edge);
}

static bool meets_cycle(struct order *order, size_t start, size_t *on_cycle)
{
    size_t depth = 0;

    for (order->pending[depth++] = start; depth > 0;) {
        struct node *node = &order->nodes[order->pending[depth - 1]];
        node->state = node->untried != 0 ? ON_PATH : DONE;
        if (node->state == DONE) {
            depth--;
            continue;
        }

        const struct edge *edge = edge_at(order, node->untried);
        node->untried = edge->next;
        *on_cycle = edge->precedence.to;
        if (order->nodes[*on_cycle].state == ON_PATH)
            return true;
        if (order->nodes[*on_cycle].state == UNSEEN)
            order->pending[depth++] = *on_cycle;
    }
    return false;
}

static struct precedence way_to(const struct order *order, size_t node)
{
    return edge_at(order, order->nodes[node].reached_by)->precedence;
}

static struct precedence *shortest_cycle(struct order *order, size_t start)
{
    size_t queued = 0;
    unsigned length = 1;

    order->pending[queued++] = start;
    for (size_t taken = 0; order->nodes[start].reached_by == 0; taken++) {
        for (size_t at = order->nodes[order->pending[taken]].first; at != 0; at = edge_at(order, at)->next) {
            size_t to = edge_at(order, at)->precedence.to;
            if (order->nodes[to].reached_by == 0) {
                order->nodes[to].reached_by = at;
                order->pending[queued++] = to;
            }
        }
    }
    for (size_t node = way_to(order, start).from; node != start; node = way_to(order, node).from)
        length++;

    struct precedence *cycle = talloc_array(order, struct precedence, length);
    for (size_t node = start; length > 0; node = cycle[length].from)
        cycle[--length] = way_to(order, node);
    return cycle;
}

struct precedence *order_find_cycle(struct order *order)
{
    size_t on_cycle;

    for (size_t node = 0; node < order->count; node++) {
        if (order->nodes[node].state == UNSEEN && meets_cycle(order, node, &on_cycle))
            return shortest_cycle(order, on_cycle);
    }
    return NULL;
}
