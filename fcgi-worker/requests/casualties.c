/*
 * A gem writes a request into a shared table before it runs the handler, and takes it out afterwards. So an
 * entry that another gem finds there was left by one that died, or that hangs.
 */
#include "fcgi-worker/requests/casualties.h"

#include "db/core/wait.h"
#include "fcgi-worker/app/shared_table.h"

enum {
    BUCKETS = 512,
    BUCKET_SIZE = 8, /* one cache line */

    /* An entry is a request's id, the low bits of the number of starts, and the count in the last byte. */
    COUNT_MASK = 0xff,
    STARTS_SHIFT = 8,
    STARTS_MASK = 0xff,
    ID_SHIFT = 16
};

static struct {
    _Atomic uint64_t entries[BUCKETS][BUCKET_SIZE];
    _Atomic uint64_t starts;
} * table;

static struct casualties *entered;
PER_STACK(entered)

struct casualties casualties_of(const struct stored_reply_key *key)
{
    struct casualties casualties = {.id = load_u64(key->subkey + 1) >> ID_SHIFT};
    const _Atomic uint64_t *bucket = table->entries[casualties.id % BUCKETS];

    for (int i = 0; i < BUCKET_SIZE; i++) {
        uint64_t entry = atomic_load_explicit(&bucket[i], memory_order_relaxed);
        if (entry >> ID_SHIFT == casualties.id && (entry & COUNT_MASK) > (casualties.earlier & COUNT_MASK))
            casualties.earlier = entry;
    }
    return casualties;
}

int casualties_count(const struct casualties *casualties)
{
    return (int)(casualties->earlier & COUNT_MASK);
}

bool casualties_await_replacement(const struct casualties *casualties)
{
    return casualties->earlier != 0 &&
           (casualties->earlier >> STARTS_SHIFT & STARTS_MASK) == (table->starts & STARTS_MASK);
}

static void put_in_table(struct casualties *casualties)
{
    _Atomic uint64_t *bucket = table->entries[casualties->id % BUCKETS];
    uint64_t entry = casualties->id << ID_SHIFT | (table->starts & STARTS_MASK) << STARTS_SHIFT |
                     (uint64_t)(casualties_count(casualties) + 1);

    for (int i = 0; i < BUCKET_SIZE; i++) {
        casualties->entry = &bucket[i];
        if (atomic_compare_exchange_strong(casualties->entry, &(uint64_t){0}, entry))
            return;
    }
    /* Nothing else removes what dead gems left, which after thousands of deaths fills a bucket. */
    casualties->entry = &bucket[casualties->id / BUCKETS % BUCKET_SIZE];
    *casualties->entry = entry;
}

static void on_switch(bool leaving)
{
    if (entered != NULL && leaving)
        atomic_store_explicit(entered->entry, 0, memory_order_relaxed);
    else if (entered != NULL)
        put_in_table(entered);
}

void casualties_enter(struct casualties *casualties)
{
    entered = casualties;
    put_in_table(casualties);
}

void casualties_leave(void)
{
    on_switch(true);
    entered = NULL;
}

void casualties_note_start(const struct launch *launch)
{
    table = shared_table_open(launch, "running", sizeof *table);
    table->starts++;
    wait_on_switch(on_switch);
}
