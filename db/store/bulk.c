/* Reads many items in a row: forward with Berkeley DB's bulk reads, which copy whole pages. */
#include <unistd.h>

#include "db/store/environment.h"
#include "db/store/repository.h"

enum {
    BULK_LIMIT = 64 << 10,
    SLOW_PAGE_LIMIT = 64, /* in one step. The kernel may be dropping them as fast as they are read */
    BULK_UNIT = 1024,     /* Berkeley DB takes only multiples of it */
    SINGLE_STEP =
        128 /* items. It has no bulk read backward, and one of a few bytes would touch a page too many */
};

enum progress {
    GOING_ON,
    STOPPED,
    AT_END
};

/* Where the next step starts. */
struct position {
    uint8_t bytes[sizeof(struct stored_key)];
    size_t size;
};

static void move_to(struct position *position, struct slice key)
{
    memmove(position->bytes, key.data, key.size);
    position->size = key.size;
}

/* Forward, that is the smallest key greater than this one. A step that is cut short repeats nothing. */
static void move_past(struct position *position, struct slice key, bool reverse)
{
    move_to(position, key);
    if (!reverse)
        position->bytes[position->size++] = 0;
}

static enum progress visit_item(const struct store_visit *visit, const struct store_item *item,
                                struct position *position)
{
    move_past(position, item->key, visit->reverse);
    return visit->visit(visit->data, item) ? GOING_ON : STOPPED;
}

/* Visits up to that many items with an ordinary cursor. */
static enum progress step_singly(struct store *store, const struct store_visit *visit,
                                 struct position *position, int count)
{
    struct slice start = {position->bytes, position->size};
    enum progress progress = GOING_ON;
    struct store_item item;

    store_lock_for_write(store);
    for (int i = 0; i < count && progress == GOING_ON; i++) {
        bool found = i == 0 ? store_seek(store, TREE_RECORDS, start, visit->reverse, &item)
                            : store_step(store, TREE_RECORDS, visit->reverse, &item);
        progress = found ? visit_item(visit, &item, position) : AT_END;
    }
    store_read_end(store);
    return progress;
}

/* Visits the records of an item from a key on. False if the visit is to end. */
static bool visit_records(struct store *store, const struct store_visit *visit, const struct store_item *item,
                          const struct slice *from)
{
    struct open_item open;
    struct store_item record;
    bool exact;

    if (!damage_unless(store, item_open(&open, item)))
        return false;
    for (size_t i = from != NULL ? item_search(&open, *from, &exact) : 0; i < open.count; i++) {
        if (!damage_unless(store, item_record(&open, store->shapes, i, &record)) ||
            !visit->visit(visit->data, &record))
            return false;
    }
    return true;
}

static enum progress visit_bulk(struct store *store, const struct store_visit *visit, DBT *bulk,
                                struct position *position)
{
    struct slice last = {position->bytes, position->size};
    struct store_item item = {0};
    void *at;

    DB_MULTIPLE_INIT(at, bulk);
    for (bool first = true;; first = false) {
        void *key = NULL;
        void *value = NULL;
        DB_MULTIPLE_KEY_NEXT(at, bulk, key, item.key.size, value, item.value.size);
        if (at == NULL)
            break;
        item.key.data = key;
        item.value.data = value;
        if (!visit_records(store, visit, &item, first ? &last : NULL))
            return STOPPED;
        last = item.key;
    }
    move_past(position, last, false);
    return GOING_ON;
}

/* It takes the mutex as a writer does, so that the stone's loop still goes first and the writer has its turn.
 */
static enum progress step_in_bulk(struct store *store, const struct store_visit *visit,
                                  struct position *position)
{
    _Alignas(uint64_t) uint8_t room[BULK_LIMIT];
    size_t wanted = (visit->bytes * 5 / 4 + DISK_PAGE_SIZE) / BULK_UNIT * BULK_UNIT + BULK_UNIT;
    DBT key = {.data = position->bytes, .size = (uint32_t)position->size};
    DBT bulk = {.data = room, .ulen = wanted < sizeof room ? wanted : sizeof room, .flags = DB_DBT_USERMEM};

    store_lock_for_write(store);

    int status = damage_checked_get(store_cursor(store, TREE_RECORDS), &key, &bulk,
                                    DB_SET_RANGE | DB_MULTIPLE_KEY | DB_IGNORE_LEASE);
    store_read_end(store);
    if (status == DB_BUFFER_SMALL)
        return step_singly(store, visit, position, 1);
    if (status == DB_NOTFOUND || (status != 0 && damage_excuses(status)))
        return AT_END;
    store_check(store, status, "read");
    return visit_bulk(store, visit, &bulk, position);
}

/*
 * While this thread has the store's mutex, the stone's loop and the writer may be waiting for it. So a step
 * gives up at a page that must come from the disk, waits for that page without the mutex, and starts again.
 */
static enum progress step(struct store *store, const struct store_visit *visit, struct position *position)
{
    uint8_t bytes[DISK_PAGE_SIZE];
    struct slow_page page;

    for (int slow = 0;; slow++) {
        if (slow < SLOW_PAGE_LIMIT)
            slow_pages_refuse(&page);

        enum progress progress = visit->reverse || visit->bytes < BULK_UNIT
                                     ? step_singly(store, visit, position, SINGLE_STEP)
                                     : step_in_bulk(store, visit, position);
        if (!slow_pages_allow() || progress != AT_END)
            return progress;
        /* If this fails, the next read meets the same failure, and reports it as damage. */
        if (pread(page.fd, bytes, sizeof bytes, page.offset) < 0)
            slow = SLOW_PAGE_LIMIT;
    }
}

bool store_visit(struct store *store, const struct store_visit *visit)
{
    struct position position;

    move_to(&position, visit->key);
    while (!damage_met()) {
        enum progress progress = step(store, visit, &position);
        if (progress != GOING_ON)
            return progress == AT_END;
    }
    return false;
}
