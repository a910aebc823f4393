/*
 * The garbage collector: it marks what the reserved ids lead to, lists the rest, condemns them all in one
 * commit, and deletes them. It keeps moving to the newest view, so it holds no backlog. That is safe because
 * the stone tells it of every reference written or overwritten meanwhile: see db/stone/garbage.c.
 */
#include <gempool/collect.h>

#include "db/core/log.h"
#include "db/objects/marks.h"
#include "db/session/survey.h"
#include "db/transaction/condemned.h"

enum {
    /* Bytes. Other writers wait while the stone applies a commit, so each is kept small. */
    SWEPT_PER_COMMIT = 128 << 10,
    DELETE_OVERHEAD = 1 + 2 * VARINT_LIMIT /* the most that a delete takes, besides its subkey */
};

struct collector {
    gem_session *caller;
    gem_mode callers_mode;
    bool (*go_on)(void *data);
    void *data;
    gem_collection result;

    gem_session *session; /* its own, so that the caller's hooks, options and locks play no part */
    uint64_t horizon;     /* ids from here on were given out after it began, and are left alone */
    struct transaction *transaction;
    struct marks *marks;
    struct survey *tracing;
    struct buffer found; /* by the last step of the listing or the sweep: ids, or keys */
};

struct id_block {
    uint64_t start;
    uint8_t bits[BLOCK_BYTES];
};

static bool stopped(const struct collector *collector)
{
    return collector->result.outcome != GEM_COLLECTED;
}

static _Noreturn void give_up(void)
{
    gem_raise_hint(GEM_REPOSITORY_ERROR, "nothing is harmed: collect again",
                   "the collection was abandoned: the stone was replaced, or commits outran the collector");
}

/* Commits what has been done, takes the newest view, and says whether to go on. */
static bool pause_between_steps(struct collector *collector)
{
    if (!gem_commit() || collector->session->link->logins > 1)
        give_up();
    if (collector->go_on != NULL && !stopped(collector)) {
        gem_use(collector->caller);
        if (!collector->go_on(collector->data))
            collector->result.outcome = GEM_COLLECTION_STOPPED;
        gem_use(collector->session);
    }
    return !stopped(collector);
}

/* False if this is not, or is no longer, the session that collects. */
static bool ask_stone(gem_session *session, enum collect_step step, struct reader *answer)
{
    if (!link_up(session->link))
        return false;
    buffer_add_byte(channel_begin(session->link->channel, MESSAGE_COLLECT), (uint8_t)step);
    channel_end(session->link->channel);
    return link_ask(session->link, MESSAGE_COLLECT, answer) && read_byte(answer) != 0;
}

/* From here on the stone gathers roots, and the view has every commit from before. */
static bool begin(struct collector *collector)
{
    struct reader answer;

    if (!ask_stone(collector->session, COLLECT_BEGIN, &answer)) {
        if (!link_up(collector->session->link))
            give_up();
        collector->result.outcome = GEM_COLLECTOR_BUSY;
        return false;
    }
    collector->session->must_see = read_varint(&answer);
    collector->horizon = read_varint(&answer);
    gem_abort();
    return true;
}

static void mark(struct collector *collector, uint64_t id)
{
    if (id >= ID_FIRST_FREE && id < collector->horizon)
        marks_add(collector->marks, id);
}

static void mark_references(void *data, struct key key, struct slice record)
{
    struct reader reader = reader_of(record);

    (void)key;
    for (uint64_t id; read_next_reference(&reader, &id);)
        mark(data, id);
}

/* Returns whether the stone has more. */
static bool take_roots(struct collector *collector)
{
    struct reader answer;

    if (!ask_stone(collector->session, COLLECT_ROOTS, &answer))
        give_up();

    bool more = read_byte(&answer) != 0;
    while (answer.left > 0)
        mark(collector, read_u64(&answer));
    return more;
}

/* Marks all that the roots so far lead to. Each step takes more roots, lest the stone's list overflow. */
static bool trace(struct collector *collector)
{
    struct marks *marks = collector->marks;
    struct survey *tracing = collector->tracing;

    for (bool more = true; more || marks_untaken(marks) > 0 || survey_pending(tracing) > 0;) {
        if (!pause_between_steps(collector))
            return false;
        more = take_roots(collector);
        while (marks_untaken(marks) > 0 && survey_pending(tracing) < FETCH_QUERY_LIMIT)
            survey_add(tracing, range_of_object(marks_take(marks)));
        if (survey_pending(tracing) > 0)
            survey_step(tracing);
    }
    return true;
}

static void store_block(struct transaction *transaction, const struct id_block *block)
{
    static const uint8_t none[BLOCK_BYTES];
    struct held_key room;

    if (memcmp(block->bits, none, BLOCK_BYTES) == 0) {
        if (records_get(transaction, block_key(&room, block->start), READ_UNCHECKED) != NULL)
            records_delete(transaction, room.key);
        return;
    }
    records_put_values(transaction, block_key(&room, block->start),
                       (gem_value[]){gem_bytes(block->bits, BLOCK_BYTES)}, 1);
}

/* The first stored block that begins at or after block->start. */
static bool load_block(struct transaction *transaction, struct id_block *block)
{
    struct held_key from;
    struct held_key at;
    const struct record *record =
        records_seek(transaction, (struct range){block_key(&from, block->start), BLOCK_RANGE.to}, false, &at,
                     READ_UNCHECKED);

    if (record == NULL)
        return false;
    *block = (struct id_block){.start = block_start(at.key)};
    for (uint64_t i = 0; i < BLOCK_IDS; i++)
        block->bits[i / 8] |= (uint8_t)(block_lists(record, i) << i % 8);
    return true;
}

static bool has_bit(const struct id_block *block, uint64_t i)
{
    return (block->bits[i / 8] >> i % 8 & 1) != 0;
}

static void note_object(void *data, struct key key, struct slice record)
{
    (void)record;
    if (key.size == 0)
        write_u64(data, key.id);
}

static bool list_unmarked(struct collector *collector)
{
    struct transaction *transaction = collector->transaction;
    struct survey *listing = survey_new(collector->session, &collector->transaction->view, SURVEY_OBJECTS,
                                        note_object, &collector->found);
    struct id_block block = {0};

    survey_add(listing, (struct range){key_of(ID_FIRST_FREE), key_of(collector->horizon)});
    while (survey_pending(listing) > 0) {
        if (!trace(collector))
            return false;
        collector->found.size = 0;
        survey_step(listing);
        for (struct reader ids = reader_of(buffer_slice(&collector->found)); ids.left > 0;) {
            uint64_t id = read_u64(&ids);
            if (id - block.start >= BLOCK_IDS) {
                store_block(transaction, &block);
                block = (struct id_block){.start = id - id % BLOCK_IDS};
            }
            if (marks_have(collector->marks, id))
                collector->result.live++;
            else
                block.bits[id % BLOCK_IDS / 8] |= (uint8_t)(1U << id % 8);
        }
    }
    store_block(transaction, &block);
    return true;
}

/* Takes off the list those that have been marked since. Returns whether there was any block. */
static bool reprieve(struct collector *collector)
{
    struct id_block block = {0};

    for (; load_block(collector->transaction, &block); block.start += BLOCK_IDS) {
        int64_t live = collector->result.live;
        for (uint64_t i = 0; i < BLOCK_IDS; i++) {
            if (has_bit(&block, i) && marks_have(collector->marks, block.start + i)) {
                block.bits[i / 8] &= (uint8_t) ~(1U << i % 8);
                collector->result.live++;
            }
        }
        if (collector->result.live > live)
            store_block(collector->transaction, &block);
    }
    return block.start > 0;
}

/* The stone refuses the sentence if it still has a root that is on the list. */
static bool condemn(struct collector *collector)
{
    while (trace(collector) && reprieve(collector) && pause_between_steps(collector)) {
        records_put(collector->transaction, SENTENCE_KEY, (struct slice){0});
        if (gem_commit())
            return true;
        gem_abort();
    }
    return false;
}

static void note_key(void *data, struct key key, struct slice record)
{
    (void)record;
    write_key(data, key);
}

/* An object's first record goes first, so one that is partly deleted is not there at all. */
static bool sweep_block(struct collector *collector, struct survey *survey, const struct id_block *block)
{
    int64_t highest = 0;

    for (uint64_t i = 0; i < BLOCK_IDS; i++) {
        if (has_bit(block, i)) {
            survey_add(survey, range_of_object(block->start + i));
            highest = (int64_t)(block->start + i);
        }
    }
    /* An export has no other way to know of these ids, which its import must not give out again. */
    if (highest > record_sum(records_get(collector->transaction, key_of(ID_HIGHEST), READ_UNCHECKED)))
        records_put_values(collector->transaction, key_of(ID_HIGHEST), (gem_value[]){gem_int(highest)}, 1);
    for (size_t unsent = 0; survey_pending(survey) > 0;) {
        collector->found.size = 0;
        survey_step(survey);
        for (struct reader keys = reader_of(buffer_slice(&collector->found)); keys.left > 0;) {
            struct key key = read_key(&keys);
            records_delete(collector->transaction, key);
            collector->result.freed += key.size == 0;
            unsent += DELETE_OVERHEAD + key.size;
            if (unsent < SWEPT_PER_COMMIT)
                continue;
            unsent = 0;
            if (!pause_between_steps(collector))
                return false;
        }
    }
    return true;
}

/* Empties the list, and if it is under sentence deletes the objects on it. */
static bool sweep(struct collector *collector)
{
    struct transaction *transaction = collector->transaction;
    struct survey *survey = survey_new(collector->session, &collector->transaction->view, SURVEY_KEYS,
                                       note_key, &collector->found);
    bool sentence = records_get(transaction, SENTENCE_KEY, READ_UNCHECKED) != NULL;

    for (struct id_block block = {0}; load_block(transaction, &block); block.start += BLOCK_IDS) {
        if (sentence && !sweep_block(collector, survey, &block))
            return false;
        store_block(transaction, &(struct id_block){.start = block.start});
        if (!pause_between_steps(collector))
            return false;
    }
    if (sentence)
        records_delete(transaction, SENTENCE_KEY);
    return pause_between_steps(collector);
}

static void collect(void *data)
{
    struct collector *collector = data;
    const char *home = collector->caller->link->home;
    gem_session *session = collector->session = session_new(NULL, home, "collector");

    gem_use(session);
    if (!session_login(session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot log in: %s", link_failure(session->link));
    collector->transaction = transaction_of(session);
    collector->found.owner = session;
    collector->marks = marks_new(session, must(talloc_asprintf(session, "%s/data", home)), MARKS_MEMORY);
    collector->tracing = survey_new(collector->session, &collector->transaction->view, SURVEY_RECORDS,
                                    mark_references, collector);
    survey_add(collector->tracing, (struct range){key_of(0), key_of(ID_FIRST_FREE)});

    /* The first sweep finishes whatever an earlier collector left. */
    if (begin(collector) && sweep(collector) && begin(collector) && list_unmarked(collector) &&
        condemn(collector))
        sweep(collector);
}

static void end(void *data)
{
    const struct collector *collector = data;
    struct reader answer;

    /* Logging out would do, but the stone may hear of the next collector first. */
    ask_stone(collector->session, COLLECT_END, &answer);
    talloc_free(collector->session);
    gem_use(collector->caller);

    struct transaction *callers = transaction_of(collector->caller);
    transaction_end(callers, false);
    collector->caller->mode = collector->callers_mode;
    callers->view.outside = collector->callers_mode != GEM_AUTOMATIC;
    if (transaction_take_view(callers) && transaction_is_viewless(callers))
        view_release(&callers->view);
}

gem_collection gem_collect(bool (*go_on)(void *data), void *data)
{
    struct collector collector = {.caller = session_plain("gem_collect"), .go_on = go_on, .data = data};

    collector.callers_mode = collector.caller->mode;
    /* Otherwise the caller's view would keep what is dropped meanwhile. */
    gem_set_mode(GEM_TRANSACTIONLESS);
    gem_ensure(collect, end, &collector);
    return collector.result;
}
