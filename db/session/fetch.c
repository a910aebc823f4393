/* Reads the view through the cache, asking the stone for what is missing and for what will be wanted next. */
#include "db/core/value.h"
#include "db/session/session.h"

enum {
    FIRST_AFTER_GET = 3,
    FIRST_AFTER_SEEK = 16,
    NEARBY_IDS = 16,
    REFERENT_LIMIT = 128
};

struct query {
    struct range range;
    bool reverse;
    size_t count;
};

static void write_query(struct buffer *queries, struct query query)
{
    write_range(queries, query.range);
    buffer_add_byte(queries, query.reverse);
    write_varint(queries, query.count);
}

/* Takes in the answer to the next query. Returns the id that it stopped at. */
static uint64_t take_page(gem_session *session, struct reader *queries, struct reader *answer)
{
    struct range covered = read_range(queries);
    bool reverse = read_byte(queries) != 0;
    struct news news;

    read_varint(queries);
    while ((news.holding = read_byte(answer)) != HOLDING_NOTHING) {
        news.key = read_key(answer);
        news.commit = read_varint(answer);
        news.bytes = news.holding == HOLDING_RECORD ? read_sized(answer) : (struct slice){0};
        if (answer->failed || news.holding > HOLDING_LARGE)
            session_lost(session);
        cache_add(session_read_cache(session), &news);
    }

    struct key stop = read_key_up_to(answer, BOUND_LIMIT);
    *(reverse ? &covered.from : &covered.to) = stop;
    if (answer->failed || range_empty(covered))
        session_lost(session);
    cache_cover(session_read_cache(session), covered, session_read_view(session));
    return stop.id;
}

void fetch_check(struct reader answer)
{
    if (read_byte(&answer) == HOLDING_DAMAGED)
        gem_raise_hint(GEM_REPOSITORY_ERROR,
                       "run `gempool verify`, and restore a backup with `gempool restore`",
                       "the repository is damaged: a page that this read needs cannot be read");
}

/* Returns the id that the first query stopped at. */
static uint64_t ask(gem_session *session, struct slice queries)
{
    struct reader asked = reader_of(queries);
    struct reader answer;

    if (session_is_viewless(session))
        transaction_take_view(session);
    if (session->standing == STANDING_LOST)
        session_lost(session);

    struct buffer *question = channel_begin(session->link->channel, MESSAGE_FETCH);
    write_varint(question, session_read_view(session));
    buffer_add(question, queries.data, queries.size);
    channel_end(session->link->channel);
    if (!link_ask(session->link, MESSAGE_FETCH, &answer))
        session_lost(session);
    fetch_check(answer);
    if (answer.left == 0 && session->in_past)
        gem_raise(GEM_RANGE_ERROR, "the repository as of that timestamp is no longer retained");

    cache_trim(session_read_cache(session));
    uint64_t stop = take_page(session, &asked, &answer);
    while (asked.left > 0)
        take_page(session, &asked, &answer);
    if (session_is_viewless(session))
        view_release(session);
    return stop;
}

/* Misses that follow on from one another ask for twice as much each time; scattered ones ask for little. */
static size_t read_ahead_count(struct read_ahead *ahead, uint64_t id)
{
    if (ahead->count == 0 || id - ahead->id > NEARBY_IDS)
        ahead->count = FIRST_AFTER_GET;
    else if (ahead->count * 2 <= FETCH_RECORD_LIMIT)
        ahead->count *= 2;
    return ahead->count;
}

/* The object that a cached record's last value refers to, or 0. */
static uint64_t referent_of(const struct cached *entry)
{
    gem_value value = gem_nil();

    if (entry != NULL && entry->record != NULL) {
        for (struct reader reader = reader_of(record_slice(entry->record)); reader.left > 0;)
            value = read_value(&reader);
    }
    return value.type == GEM_REFERENCE ? id_of(value.object) : 0;
}

/* A scan that has just led to this object will lead to the objects of the entries that follow. */
static void add_referents(gem_session *session, uint64_t id, struct buffer *queries)
{
    struct reader last = reader_of(buffer_slice(&session->last_found));
    bool reverse = read_byte(&last) != 0;
    struct key found = read_key(&last);
    struct cached *entry = keymap_find(&session_read_cache(session)->entries, found);
    struct cached *known;

    if (referent_of(entry) != id)
        return;
    for (int i = 0;
         i < REFERENT_LIMIT && (entry = keymap_step(entry, range_of_object(found.id), reverse)) != NULL;
         i++) {
        uint64_t referent = referent_of(entry);
        if (referent != 0 && referent - id > session->after_gets.count &&
            !cache_get(session_read_cache(session), key_of(referent), &known))
            write_query(queries, (struct query){{key_of(referent), KEY_END}, false, 1});
    }
}

struct cached *fetch_record(gem_session *session, struct key key)
{
    struct buffer *queries = &session->queries;
    struct cached *entry;

    while (!cache_get(session_read_cache(session), key, &entry)) {
        /*
         * Scattered keys of one large collection are not a run, so only an object's first record starts one.
         */
        size_t count = key.size == 0 ? read_ahead_count(&session->after_gets, key.id) : FIRST_AFTER_GET;
        queries->size = 0;
        write_query(queries, (struct query){{key, KEY_END}, false, count});
        if (key.size == 0)
            add_referents(session, key.id, queries);

        uint64_t stop = ask(session, buffer_slice(queries));
        if (key.size == 0)
            session->after_gets.id = stop;
    }
    return entry;
}

/* A seek that carries on from the last record found is a scan, and asks for twice as much each time. */
static size_t seek_count(gem_session *session, struct range range, bool reverse)
{
    struct reader last = reader_of(buffer_slice(&session->last_found));
    bool same_way = (read_byte(&last) != 0) == reverse;
    struct key found = read_key(&last);
    struct key start = reverse ? range.to : range.from;
    bool carries_on = same_way && found.id == start.id && start.size == found.size + !reverse &&
                      memcmp(start.sub, found.sub, found.size) == 0;

    if (!carries_on || session->after_seeks == 0)
        session->after_seeks = FIRST_AFTER_SEEK;
    else if (session->after_seeks * 2 <= FETCH_RECORD_LIMIT)
        session->after_seeks *= 2;
    return session->after_seeks;
}

struct cached *fetch_first(gem_session *session, struct range range, bool reverse)
{
    struct buffer *queries = &session->queries;
    struct held_key position;
    struct cached *entry;
    enum seek_result result;
    struct range whole = range;

    while ((result = cache_seek(session_read_cache(session), range, reverse, &entry)) != SEEK_FOUND) {
        if (result == SEEK_NONE)
            return NULL;
        queries->size = 0;
        if (result == SEEK_NEEDS_RECORD) {
            write_query(queries, (struct query){{entry->node.key, KEY_END}, false, 1});
            /* The fetch may evict the gap behind the record, so the search goes on from the record itself. */
            if (entry->node.key.size <= SUBKEY_LIMIT)
                range.to = key_hold_next(&position, entry->node.key);
        } else {
            if (entry != NULL)
                *(reverse ? &range.to : &range.from) = key_hold(&position, entry->node.key);
            write_query(queries, (struct query){range, reverse, seek_count(session, whole, reverse)});
        }
        ask(session, buffer_slice(queries));
    }
    session->last_found.size = 0;
    buffer_add_byte(&session->last_found, reverse);
    write_key(&session->last_found, entry->node.key);
    return entry;
}
