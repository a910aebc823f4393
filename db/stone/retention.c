/* The marks are in the meta tree: see db/store/repository.h. */
#include "db/stone/retention.h"

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/wire/shared.h"

#define MARK_PREFIX "time"

enum {
    PREFIX_SIZE = sizeof MARK_PREFIX - 1,
    KEY_SIZE = PREFIX_SIZE + sizeof(uint64_t),
    DELETE_STEP = 1024,
    WARNING_INTERVAL_MS = 60 * 60 * 1000
};

struct retention {
    struct store *store;
    int64_t period_ms;
    uint64_t oldest;
    int64_t last_stamp;
    int64_t quiet_until; /* by clock_ms */
};

struct mark {
    int64_t time_ms;
    uint64_t commit;
};

static struct slice spell(uint8_t *key, int64_t time_ms)
{
    store_u64(mempcpy(key, MARK_PREFIX, PREFIX_SIZE), (uint64_t)time_ms);
    return (struct slice){key, KEY_SIZE};
}

/* The first mark after a time, or the last up to it. */
static bool find_mark(struct store *store, int64_t time_ms, bool up_to, struct mark *mark)
{
    uint8_t key[KEY_SIZE];
    struct store_item item;

    store_read_begin(store);
    bool found = store_seek(store, TREE_META, spell(key, time_ms + 1), up_to, &item) &&
                 item.key.size == KEY_SIZE && memcmp(item.key.data, MARK_PREFIX, PREFIX_SIZE) == 0;
    if (found) {
        struct reader value = reader_of(item.value);
        *mark = (struct mark){(int64_t)load_u64(item.key.data + PREFIX_SIZE), read_varint(&value)};
    }
    store_read_end(store);
    return found;
}

void retention_store_mark(struct store *store, int64_t time_ms, uint64_t commit)
{
    uint8_t key[KEY_SIZE];
    uint8_t bytes[VARINT_LIMIT];
    struct buffer value = {.data = bytes, .capacity = sizeof bytes};

    write_varint(&value, commit);
    store_put(store, TREE_META, spell(key, time_ms), buffer_slice(&value));
}

/*
 * Inside the write transaction: deletes some marks that are before both the time and the commit. Returns
 * whether there may be more.
 */
static bool delete_before(struct store *store, int64_t time_ms, uint64_t commit)
{
    uint8_t key[KEY_SIZE];
    struct mark mark = {0};

    for (int i = 0; i < DELETE_STEP; i++) {
        if (!find_mark(store, mark.time_ms, false, &mark) || mark.time_ms >= time_ms || mark.commit >= commit)
            return false;
        store_delete(store, TREE_META, spell(key, mark.time_ms));
    }
    return true;
}

struct retention *retention_new(TALLOC_CTX *owner, struct repository *repository, int64_t period_ms)
{
    struct retention *retention = must(talloc(owner, struct retention));
    struct store *store = repository->store;
    struct mark mark;

    *retention = (struct retention){store, period_ms, UNPINNED, 0, 0};
    for (bool more = period_ms == 0 && find_mark(store, 0, false, &mark); more; store_commit(store)) {
        store_begin(store);
        more = delete_before(store, INT64_MAX, UNPINNED);
    }
    if (period_ms > 0 && find_mark(store, INT64_MAX - 1, true, &mark)) {
        retention->last_stamp = mark.time_ms;
    } else if (period_ms > 0) {
        store_begin(store);
        retention_store_mark(store, retention_stamp(retention), repository->recovered);
        store_commit(store);
    }
    if (find_mark(store, 0, false, &mark))
        retention->oldest = mark.commit;
    return retention;
}

uint64_t retention_oldest(const struct retention *retention)
{
    return retention->oldest;
}

int64_t retention_stamp(struct retention *retention)
{
    int64_t now = retention->period_ms > 0 ? clock_wall_ms() : 0;

    if (now > retention->last_stamp)
        retention->last_stamp = now;
    return retention->last_stamp;
}

uint64_t retention_view_at(const struct retention *retention, int64_t time_ms)
{
    struct mark mark;

    return time_ms > 0 && find_mark(retention->store, time_ms - (time_ms == INT64_MAX), true, &mark)
               ? mark.commit
               : UNPINNED;
}

static void warn_of_limit(struct retention *retention)
{
    if (clock_ms() < retention->quiet_until)
        return;
    retention->quiet_until = clock_ms() + WARNING_INTERVAL_MS;
    log_warning("history has reached retention-limit, so less of it is kept than retention asks for");
}

/*
 * A mark is deleted before the history that it needs, and the log keeps that order through a crash. So the
 * view of any mark that is stored can be read. The last mark always stays.
 */
bool retention_keep_up(struct retention *retention, uint64_t cutoff)
{
    struct store *store = retention->store;
    struct mark kept;

    if (retention->period_ms == 0)
        return false;

    bool expired = find_mark(store, clock_wall_ms() - retention->period_ms, true, &kept) &&
                   kept.commit != retention->oldest;
    bool over_limit =
        cutoff > (expired ? kept.commit : retention->oldest) && find_mark(store, INT64_MAX - 1, true, &kept);
    if (!expired && !over_limit)
        return false;
    if (!store_try_begin(store))
        return true;
    if (over_limit)
        warn_of_limit(retention);

    bool more = delete_before(store, kept.time_ms, over_limit ? cutoff : UNPINNED);
    store_commit(store);
    if (find_mark(store, 0, false, &kept))
        retention->oldest = kept.commit;
    return more;
}
