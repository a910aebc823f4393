/*
 * The generic cell rate algorithm: all that is kept of a key is the time by which its events are forgotten.
 * That fits in one word with a part of the key, so no gem takes a lock, and none can die holding one.
 */
#include "fcgi-worker/passwords/rates.h"

#include <gempool/clock.h>

#include "db/wire/codec.h"
#include "fcgi-worker/app/shared_table.h"
#include "fcgi-worker/http/crypto.h"

enum {
    BUCKETS = 16384,
    BUCKET_SIZE = 8,
    TIME_BITS = 40, /* the rest of a cell is the key's top bits */
    TICK_MS = 10
};

#define TIME_MASK ((UINT64_C(1) << TIME_BITS) - 1)

static struct {
    _Atomic uint64_t cells[BUCKETS][BUCKET_SIZE];
    _Atomic uint64_t secret; /* so that nobody can search for a name whose key is another's */
} * table;

void rates_open(const struct launch *launch)
{
    uint64_t secret;

    if (table != NULL)
        return;
    table = shared_table_open(launch, "rates", sizeof *table);
    crypto_start();
    randombytes_buf(&secret, sizeof secret);
    atomic_compare_exchange_strong(&table->secret, &(uint64_t){0}, secret);
}

uint64_t rate_key(uint64_t within, struct slice name)
{
    uint8_t secret[crypto_shorthash_KEYBYTES];
    uint8_t hash[crypto_shorthash_BYTES];

    store_u64(secret, table->secret);
    store_u64(secret + sizeof(uint64_t), within);
    crypto_shorthash(hash, name.data, name.size, secret);
    return load_u64(hash);
}

static bool holds(uint64_t cell, uint64_t key)
{
    return cell >> TIME_BITS == key >> TIME_BITS;
}

/*
 * The key's cell, or else the cell in its bucket that expires first. A flood of new keys thus evicts other
 * new keys, and not those with many failures.
 */
static _Atomic uint64_t *cell_for(uint64_t key)
{
    _Atomic uint64_t *bucket = table->cells[key % BUCKETS];
    _Atomic uint64_t *soonest = bucket;

    for (int i = 0; i < BUCKET_SIZE; i++) {
        if (holds(bucket[i], key))
            return &bucket[i];
        if ((bucket[i] & TIME_MASK) < (*soonest & TIME_MASK))
            soonest = &bucket[i];
    }
    return soonest;
}

static int64_t backlog_in(uint64_t cell, uint64_t key, struct rate rate, int64_t now)
{
    int64_t backlog = holds(cell, key) ? (int64_t)(cell & TIME_MASK) * TICK_MS - now : 0;
    int64_t most = rate.count * rate.interval_ms;

    /* A backlog far past the limit means that the clock was set back, which must not lock anybody out. */
    if (backlog < 0 || backlog > 2 * most)
        return 0;
    return backlog < most ? backlog : most;
}

int64_t rate_backlog(uint64_t key, struct rate rate)
{
    return backlog_in(*cell_for(key), key, rate, gem_now_ms());
}

int64_t rate_wait(uint64_t key, struct rate rate)
{
    int64_t wait = rate_backlog(key, rate) - (rate.count - 1) * rate.interval_ms;

    return wait > 0 ? wait : 0;
}

void rate_add(uint64_t key, struct rate rate, int events)
{
    for (;;) {
        _Atomic uint64_t *cell = cell_for(key);
        uint64_t old = *cell;
        int64_t now = gem_now_ms();
        int64_t backlog = backlog_in(old, key, rate, now) + events * rate.interval_ms;
        int64_t most = rate.count * rate.interval_ms;
        uint64_t ticks = (uint64_t)(now + (backlog < most ? backlog : most)) / TICK_MS;

        if ((events < 0 && !holds(old, key)) ||
            atomic_compare_exchange_strong(cell, &old, (key & ~TIME_MASK) | (ticks & TIME_MASK)))
            return;
    }
}
