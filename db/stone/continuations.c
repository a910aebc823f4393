/*
 * The stone's part in continuation transactions. It keeps history from the oldest one's first view, holds
 * their locks, ends those that expire, and deletes what an ended one leaves.
 */
#include "db/wire/continuations.h"

#include <inttypes.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/stone/stone.h"

enum {
    SCAN_STEPS = 1024,
    OWN_COMMIT_BYTES = 64 << 10 /* of operations in one of the stone's own commits */
};

struct continuations {
    struct stone *stone;
    struct client lock_holder; /* holds their locks, with each continuation as one owner */
    uint64_t count;
    uint64_t oldest;           /* no later than the first view of any, open now or on disk; or UNPINNED */
    uint64_t unpinned_at;      /* the last commit that deleted a pin, until oldest has caught up with it */
    bool untidy;               /* there may be an ENDED record */
    bool starting;             /* the transient ones have yet to be ended */
    struct buffer next_commit; /* the operations of the stone's next commit */
    struct buffer ended;       /* the ids, as u64, of those that the commit being applied ends */
    struct buffer to_tidy;     /* the ids of ended ones whose records are to be deleted */
};

typedef bool record_found(void *data, struct key key, const struct sight *sight);

struct search {
    record_found *found;
    void *data;
    bool wanted;
};

static bool pass_on(void *data, struct key key, const struct sight *sight)
{
    struct search *search = data;

    search->wanted = search->found(search->data, key, sight);
    return search->wanted;
}

/* Visits the records whose keys begin with this one, for as long as found returns true. */
static void each_under(const struct stone *stone, uint64_t view, struct key prefix, record_found *found,
                       void *data)
{
    struct search search = {found, data, true};
    struct held_key end;
    struct held_key from;
    struct held_key stop;
    struct scan scan = {
        .range = range_of_prefix(&end, prefix), .steps = SCAN_STEPS, .found = pass_on, .data = &search};

    while (search.wanted && !range_empty(scan.range)) {
        versions_scan(stone->versions, view, &scan, &stop);
        scan.range.from = key_hold(&from, stop.key);
    }
}

static void each_tagged(const struct stone *stone, uint64_t view, enum continuation_tag tag,
                        record_found *found, void *data)
{
    struct held_key room;

    each_under(stone, view, continuation_key(&room, tag, 0, 0, 0), found, data);
}

static bool note_oldest(void *data, struct key key, const struct sight *sight)
{
    struct continuations *all = data;

    (void)sight;
    if (continuation_key_number(key, 0) < all->oldest)
        all->oldest = continuation_key_number(key, 0);
    return false;
}

static bool count_pin(void *data, struct key key, const struct sight *sight)
{
    ((struct continuations *)data)->count++;
    note_oldest(data, key, sight);
    return true;
}

static gem_lock_kind kind_in(struct slice record)
{
    struct reader reader = reader_of(record);

    return read_value(&reader).integer == GEM_READ_LOCK ? GEM_READ_LOCK : GEM_WRITE_LOCK;
}

static void take_lock(struct continuations *all, struct key key, struct slice record)
{
    locks_seize(&all->lock_holder, continuation_key_number(key, 0), continuation_key_number(key, 1),
                kind_in(record));
}

static bool restore_lock(void *data, struct key key, const struct sight *sight)
{
    take_lock(data, key, sight->bytes);
    return true;
}

static bool release_locks(void *data, struct key key, const struct sight *sight)
{
    (void)sight;
    locks_release(&((struct continuations *)data)->lock_holder, continuation_key_number(key, 0));
    return true;
}

struct continuations *continuations_new(struct stone *stone)
{
    struct continuations *all = must(talloc(stone, struct continuations));

    *all = (struct continuations){
        .stone = stone, .lock_holder.stone = stone, .oldest = UNPINNED, .untidy = true, .starting = true};
    all->next_commit = all->ended = all->to_tidy = (struct buffer){.owner = all};
    each_tagged(stone, stone->newest, CONTINUATION_PIN, count_pin, all);
    each_tagged(stone, stone->newest, CONTINUATION_LOCK, restore_lock, all);
    each_tagged(stone, stone->newest, CONTINUATION_ENDED, release_locks, all);
    return all;
}

void continuations_close(struct continuations *all)
{
    locks_release_all(&all->lock_holder);
}

uint64_t continuations_count(const struct continuations *all)
{
    return all->count;
}

uint64_t continuations_oldest(const struct continuations *all)
{
    return all->oldest;
}

/*
 * Finds the oldest pin again after one was deleted. No batch is being written, so a crash can leave only the
 * durable state, or one that includes the newest commit. History is kept for the pins of both.
 */
void continuations_note_durable(struct continuations *all)
{
    const struct stone *stone = all->stone;

    if (all->unpinned_at == 0)
        return;
    all->oldest = UNPINNED;
    each_tagged(stone, stone->durable, CONTINUATION_PIN, note_oldest, all);
    each_tagged(stone, stone->newest, CONTINUATION_PIN, note_oldest, all);
    if (all->unpinned_at <= stone->durable)
        all->unpinned_at = 0;
}

void continuations_note_write(struct continuations *all, struct key key, const struct record *record)
{
    if (is_continuation_key(key, CONTINUATION_PIN, 2)) {
        struct record *replaced = versions_get(all->stone->versions, key);
        all->count += (uint64_t)((record != NULL) - (replaced != NULL));
        record_release(replaced);
        if (record != NULL)
            note_oldest(all, key, NULL);
        else
            all->unpinned_at = all->stone->newest;
    } else if (record != NULL && is_continuation_key(key, CONTINUATION_LOCK, 2)) {
        take_lock(all, key, record_slice(record));
    } else if (record != NULL && is_continuation_key(key, CONTINUATION_ENDED, 1)) {
        write_u64(&all->ended, continuation_key_number(key, 0));
        all->untidy = true;
    }
}

void continuations_note_commit(struct continuations *all)
{
    for (struct reader ids = reader_of(buffer_slice(&all->ended)); ids.left > 0;)
        locks_release(&all->lock_holder, read_u64(&ids));
    all->ended.size = 0;
}

bool continuations_well_formed(const struct operation *operation)
{
    struct key key = operation->key;
    uint8_t tag = key.id == ID_CONTINUATIONS && key.size > 0 ? key.sub[0] : 0;

    if (!operation_writes(operation) ||
        (tag != CONTINUATION_PIN && tag != CONTINUATION_LOCK && tag != CONTINUATION_ENDED))
        return true;
    if (!is_continuation_key(key, tag, tag == CONTINUATION_ENDED ? 1 : 2) ||
        (operation->code != OPERATION_PUT && operation->code != OPERATION_DELETE))
        return false;
    if (tag != CONTINUATION_PIN || operation->code == OPERATION_DELETE)
        return true;

    struct reader pin = reader_of(operation->bytes);
    gem_value name = read_value(&pin);
    gem_value began = read_value(&pin);
    return name.type == GEM_STRING && operation->bytes.size < SUBKEY_LIMIT && began.type == GEM_INT &&
           began.integer >= 0 && read_value(&pin).type == GEM_BOOL;
}

bool continuations_refuse_pin(const struct stone *stone, const struct operation *write)
{
    return write->code == OPERATION_PUT && is_continuation_key(write->key, CONTINUATION_PIN, 2) &&
           !history_is_whole(stone->history, continuation_key_number(write->key, 0));
}

struct excuses {
    const struct committer *committer;
    uint64_t asker; /* the continuation that wants the lock, or 0 */
};

static bool is_excused(void *data, const struct client *client, uint64_t owner, gem_lock_kind kind)
{
    const struct excuses *excuses = data;
    const struct committer *committer = excuses->committer;

    if (client != &client->stone->continuations->lock_holder)
        return client == committer->client && owner == committer->owner && kind == GEM_WRITE_LOCK;
    for (struct reader ids = reader_of(committer->ends); ids.left > 0;) {
        if (read_u64(&ids) == owner)
            return true;
    }
    return owner == excuses->asker;
}

gem_lock_kind continuations_lock_against(const struct committer *committer, const struct operation *write,
                                         uint64_t *id)
{
    struct excuses excuses = {committer, 0};
    gem_lock_kind wanted = GEM_WRITE_LOCK;

    *id = write->key.id;
    if (is_continuation_key(write->key, CONTINUATION_LOCK, 2)) {
        excuses.asker = continuation_key_number(write->key, 0);
        *id = continuation_key_number(write->key, 1);
        wanted = kind_in(write->bytes);
    }
    return lock_in_the_way(committer->client->stone, *id, wanted, is_excused, &excuses);
}

static bool has_room(const struct continuations *all)
{
    return all->next_commit.size < OWN_COMMIT_BYTES;
}

/*
 * Pins come in the order of their views, which is about that of their ages. So the scan stops at the first
 * continuation that may stay, except at start-up, when it must find every transient one.
 */
static bool end_if_due(void *data, struct key key, const struct sight *sight)
{
    struct continuations *all = data;
    const struct stone *stone = all->stone;
    struct reader pin = reader_of(sight->bytes);
    uint64_t view = continuation_key_number(key, 0);
    gem_value name = read_value(&pin);
    bool too_old = clock_wall_ms() - read_value(&pin).integer > stone->options.continuation_lifetime_ms;
    bool too_far = stone->newest - view > stone->options.continuation_history;
    bool too_large = view < limits_view_cutoff(stone);

    if (too_far || too_large)
        log_warning("rolled back a continuation that began %" PRIu64 " commits ago: see %s",
                    stone->newest - view, too_far ? "continuation-history" : "history-limit");
    if (too_old || too_far || too_large || (all->starting && read_value(&pin).boolean))
        write_continuation_end(&all->next_commit, continuation_key_number(key, 1), view, name);
    else if (!all->starting)
        return false;
    return all->starting || has_room(all);
}

static bool delete_record(void *data, struct key key, const struct sight *sight)
{
    struct continuations *all = data;

    (void)sight;
    write_operation(&all->next_commit, &(struct operation){.code = OPERATION_DELETE, .key = key});
    /* Deleting a record loads it into memory, so a commit deletes at most one large page. */
    all->untidy |= sight->large;
    return has_room(all) && !all->untidy;
}

static bool note_to_tidy(void *data, struct key key, const struct sight *sight)
{
    struct continuations *all = data;

    (void)sight;
    write_u64(&all->to_tidy, continuation_key_number(key, 0));
    return all->to_tidy.size < OWN_COMMIT_BYTES / 8;
}

static void tidy(struct continuations *all)
{
    const struct stone *stone = all->stone;
    struct held_key room;

    all->untidy = false;
    all->to_tidy.size = 0;
    each_tagged(stone, stone->newest, CONTINUATION_ENDED, note_to_tidy, all);
    for (struct reader ids = reader_of(buffer_slice(&all->to_tidy)); ids.left > 0;) {
        uint64_t id = read_u64(&ids);
        for (enum continuation_tag tag = CONTINUATION_PAGE; tag <= CONTINUATION_ENDED; tag++) {
            if (has_room(all) && !all->untidy)
                each_under(stone, stone->newest, continuation_key(&room, tag, 1, id, 0), delete_record, all);
        }
    }
    all->untidy = all->to_tidy.size > 0;
}

bool continuations_keep_up(struct continuations *all)
{
    struct stone *stone = all->stone;

    if (all->count > 0)
        each_tagged(stone, stone->newest, CONTINUATION_PIN, end_if_due, all);
    all->starting = false;
    if (all->untidy && all->next_commit.size == 0)
        tidy(all);
    if (all->next_commit.size == 0)
        return false;
    commit_own(stone, buffer_slice(&all->next_commit));
    buffer_clear(&all->next_commit);
    return true;
}
