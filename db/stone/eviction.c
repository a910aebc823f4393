/* Keeps each block of the page cache in one of three queues. */
#include "db/stone/eviction.h"

#include <bsd/sys/queue.h>
#include <stdlib.h>

#include "db/core/log.h"

enum {
    TRIAL_SHARE = 8,
    /* Sessions write the uses, and one that never stops must not keep the stone looking (invariant 8). */
    REPRIEVE_LIMIT = 4096
};

enum queue {
    QUEUE_FREE,
    QUEUE_TRIAL,
    QUEUE_KEPT,
    QUEUE_COUNT
};

struct place {
    TAILQ_ENTRY(place) link;
    enum queue queue;
};

struct eviction {
    const struct page_cache *shared;
    struct place *places;
    uint32_t touched; /* the blocks past these have never been used, and cost no memory */
    TAILQ_HEAD(, place) queues[QUEUE_COUNT];
    uint32_t lengths[QUEUE_COUNT];
};

static int free_places(struct eviction *eviction)
{
    free(eviction->places);
    return 0;
}

struct eviction *eviction_new(TALLOC_CTX *owner, const struct page_cache *shared)
{
    struct eviction *eviction = must(talloc_zero(owner, struct eviction));

    eviction->shared = shared;
    /* From calloc, a page costs nothing until it is used. */
    eviction->places = must(calloc(shared->block_count, sizeof *eviction->places));
    for (enum queue queue = 0; queue < QUEUE_COUNT; queue++)
        TAILQ_INIT(&eviction->queues[queue]);
    talloc_set_destructor(eviction, free_places);
    return eviction;
}

uint32_t eviction_used(const struct eviction *eviction)
{
    return eviction->lengths[QUEUE_TRIAL] + eviction->lengths[QUEUE_KEPT];
}

uint32_t eviction_touched(const struct eviction *eviction)
{
    return eviction->touched;
}

static void leave(struct eviction *eviction, struct place *place)
{
    TAILQ_REMOVE(&eviction->queues[place->queue], place, link);
    eviction->lengths[place->queue]--;
}

static void join(struct eviction *eviction, struct place *place, enum queue queue)
{
    place->queue = queue;
    TAILQ_INSERT_TAIL(&eviction->queues[queue], place, link);
    eviction->lengths[queue]++;
    atomic_store_explicit(&eviction->shared->uses[place - eviction->places], USED_NEVER,
                          memory_order_relaxed);
}

uint32_t eviction_take(struct eviction *eviction)
{
    struct place *place = TAILQ_FIRST(&eviction->queues[QUEUE_FREE]);

    if (place != NULL)
        leave(eviction, place);
    else
        place = &eviction->places[eviction->touched++];
    join(eviction, place, QUEUE_TRIAL);
    return (uint32_t)(place - eviction->places);
}

void eviction_give_back(struct eviction *eviction, uint32_t block)
{
    leave(eviction, &eviction->places[block]);
    join(eviction, &eviction->places[block], QUEUE_FREE);
}

static uint8_t use_of(const struct eviction *eviction, uint32_t block)
{
    return atomic_load_explicit(&eviction->shared->uses[block], memory_order_relaxed);
}

uint32_t eviction_choose(struct eviction *eviction)
{
    for (int reprieves = 0;; reprieves++) {
        bool from_trial = eviction->lengths[QUEUE_KEPT] == 0 ||
                          eviction->lengths[QUEUE_TRIAL] > eviction->shared->block_count / TRIAL_SHARE;
        struct place *first = TAILQ_FIRST(&eviction->queues[from_trial ? QUEUE_TRIAL : QUEUE_KEPT]);
        uint32_t block = (uint32_t)(first - eviction->places);
        uint8_t use = use_of(eviction, block);

        if ((from_trial ? use != USED_AGAIN : use == USED_NEVER) || reprieves == REPRIEVE_LIMIT)
            return block;
        leave(eviction, first);
        join(eviction, first, QUEUE_KEPT);
    }
}

bool eviction_favours(const struct eviction *eviction, uint32_t block)
{
    return eviction->places[block].queue == QUEUE_KEPT || use_of(eviction, block) == USED_AGAIN;
}
