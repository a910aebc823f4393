/* Reads the view through the cache, asking the stone for what is missing and for what will be wanted next. */
#include "db/core/value.h"
#include "db/session/view.h"

enum {
    FIRST_AFTER_GET = 3,
    FIRST_AFTER_SEEK = 16,
    NEARBY_IDS = 16,
    REFERENT_LIMIT = 128,
    CACHE_SHARE = 8 /* the cache of an older view is this part of the main one's size */
};

struct query {
    struct range range;
    uint8_t flags;
    size_t count;
};

static struct cache *cache_of(struct view *view)
{
    const gem_session *session = view->session;

    if (view->commit == session->cache_commit)
        return session->cache;
    if (view->cache_commit != view->commit || view->cache_generation != view->generation) {
        cache_clear(view->cache);
        view->cache->limit = session->cache->limit / CACHE_SHARE;
        view->cache_commit = view->commit;
        view->cache_generation = view->generation;
    }
    return view->cache;
}

static void write_query(struct buffer *queries, struct query query)
{
    write_range(queries, query.range);
    buffer_add_byte(queries, query.flags);
    write_varint(queries, query.count);
}

/* Takes in the records of a range. Returns the id that the stone stopped at. */
static uint64_t take_page(struct view *view, struct range covered, bool reverse, struct reader *answer)
{
    struct news news;

    while ((news.holding = read_byte(answer)) != HOLDING_NOTHING) {
        news.key = read_key(answer);
        news.commit = read_varint(answer);
        news.bytes = news.holding == HOLDING_RECORD ? read_sized(answer) : (struct slice){0};
        if (answer->failed || news.holding > HOLDING_LARGE)
            view_distrust_stone(view);
        cache_add(cache_of(view), &news);
    }

    struct key stop = read_key_up_to(answer, BOUND_LIMIT);
    *(reverse ? &covered.from : &covered.to) = stop;
    if (answer->failed || range_empty(covered))
        view_distrust_stone(view);
    cache_cover(cache_of(view), covered, view->commit);
    return stop.id;
}

static uint64_t take_answer(struct view *view, struct reader *queries, struct reader *answer)
{
    struct range range = read_range(queries);
    uint8_t flags = read_byte(queries);
    uint64_t stop = take_page(view, range, (flags & FETCH_REVERSE) != 0, answer);
    uint64_t referent = (flags & FETCH_FOLLOW) != 0 ? read_varint(answer) : 0;

    read_varint(queries);
    if (referent != 0)
        take_page(view, (struct range){key_of(referent), KEY_END}, false, answer);
    return stop;
}

void fetch_check(struct reader answer)
{
    if (read_byte(&answer) == HOLDING_DAMAGED)
        gem_raise_hint(GEM_REPOSITORY_ERROR,
                       "run `gempool verify`, and restore a backup with `gempool restore`",
                       "the repository is damaged: a page that this read needs cannot be read");
}

/* Returns the id that the first query stopped at; or if they read ahead and met a damaged page, 0. */
static uint64_t ask(struct view *view, struct slice queries, bool reads_ahead)
{
    struct reader asked = reader_of(queries);

    if (view_is_transient(view))
        view_take_anywhere(view);

    struct buffer *question = view_begin_question(view, MESSAGE_FETCH);
    write_varint(question, view->commit);
    buffer_add(question, queries.data, queries.size);

    struct reader answer = view_ask(view, MESSAGE_FETCH);
    if (reads_ahead && answer.left > 0 && answer.at[0] == HOLDING_DAMAGED)
        return 0;
    fetch_check(answer);
    if (answer.left == 0 && view->past)
        gem_raise(
            GEM_RANGE_ERROR,
            "the repository as of that timestamp is no longer retained: see retention and retention-limit");

    cache_trim(cache_of(view));
    uint64_t stop = take_answer(view, &asked, &answer);
    while (asked.left > 0)
        take_answer(view, &asked, &answer);
    if (view_is_transient(view))
        view_release(view);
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
static void add_referents(struct view *view, uint64_t id, struct buffer *queries)
{
    struct reader last = reader_of(buffer_slice(&view->last_found));
    bool reverse = read_byte(&last) != 0;
    struct key found = read_key(&last);
    struct cached *entry = keymap_find(&cache_of(view)->entries, found);
    struct cached *known;

    if (referent_of(entry) != id)
        return;
    for (int i = 0;
         i < REFERENT_LIMIT && (entry = keymap_step(entry, range_of_object(found.id), reverse)) != NULL;
         i++) {
        uint64_t referent = referent_of(entry);
        if (referent != 0 && referent - id > view->after_gets.count &&
            !cache_get(cache_of(view), key_of(referent), &known))
            write_query(queries, (struct query){{key_of(referent), KEY_END}, 0, 1});
    }
}

static bool fetch_object(struct view *view, uint64_t id)
{
    struct buffer *queries = &view->queries;

    queries->size = 0;
    write_query(queries, (struct query){{key_of(id), KEY_END}, 0, read_ahead_count(&view->after_gets, id)});
    add_referents(view, id, queries);
    view->after_gets.id = ask(view, buffer_slice(queries), true);
    return view->after_gets.id != 0;
}

/*
 * Misses that come just where a fetch stopped are a run through a collection, and ask for twice as much each
 * time. After any other, what is wanted next is not the element's neighbours but the object that it refers
 * to.
 */
static bool fetch_element(struct view *view, struct key key, bool is_run)
{
    struct buffer *queries = &view->queries;

    if (!is_run || view->after_elements == 0)
        view->after_elements = 1;
    else if (view->after_elements * 2 <= FETCH_RECORD_LIMIT)
        view->after_elements *= 2;
    queries->size = 0;
    write_query(queries, (struct query){{key, KEY_END}, FETCH_FOLLOW, view->after_elements});
    return ask(view, buffer_slice(queries), true) != 0;
}

static void fetch_alone(struct view *view, struct key key)
{
    view->queries.size = view->after_elements = 0;
    write_query(&view->queries, (struct query){{key, KEY_END}, 0, 1});
    ask(view, buffer_slice(&view->queries), false);
}

static struct cached *fetch_record(struct view *view, struct key key)
{
    for (;;) {
        struct cached *entry = NULL;
        if (cache_get(cache_of(view), key, &entry))
            return entry;
        bool is_run = entry != NULL && entry->knowledge == KNOWN_NOTHING;
        if (!(key.size == 0 ? fetch_object(view, key.id) : fetch_element(view, key, is_run)))
            fetch_alone(view, key);
    }
}

/* A seek that carries on from the last record found is a scan, and asks for twice as much each time. */
static size_t seek_count(struct view *view, struct range range, bool reverse)
{
    struct reader last = reader_of(buffer_slice(&view->last_found));
    bool same_way = (read_byte(&last) != 0) == reverse;
    struct key found = read_key(&last);
    struct key start = reverse ? range.to : range.from;
    bool carries_on = same_way && found.id == start.id && start.size == found.size + !reverse &&
                      memcmp(start.sub, found.sub, found.size) == 0;

    if (!carries_on || view->after_seeks == 0)
        view->after_seeks = FIRST_AFTER_SEEK;
    else if (view->after_seeks * 2 <= FETCH_RECORD_LIMIT)
        view->after_seeks *= 2;
    return view->after_seeks;
}

static struct cached *fetch_first(struct view *view, struct range range, bool reverse)
{
    struct buffer *queries = &view->queries;
    struct held_key position;
    struct cached *entry;
    enum seek_result result;
    struct range whole = range;

    while ((result = cache_seek(cache_of(view), range, reverse, &entry)) != SEEK_FOUND) {
        if (result == SEEK_NONE)
            return NULL;
        queries->size = 0;
        if (result == SEEK_NEEDS_RECORD) {
            write_query(queries, (struct query){{entry->node.key, KEY_END}, 0, 1});
            /* The fetch may evict the gap behind the record, so the search goes on from the record itself. */
            if (entry->node.key.size <= SUBKEY_LIMIT)
                range.to = key_hold_next(&position, entry->node.key);
        } else {
            if (entry != NULL)
                *(reverse ? &range.to : &range.from) = key_hold(&position, entry->node.key);
            write_query(queries,
                        (struct query){range, reverse ? FETCH_REVERSE : 0, seek_count(view, whole, reverse)});
        }
        ask(view, buffer_slice(queries), false);
    }
    view->last_found.size = 0;
    buffer_add_byte(&view->last_found, reverse);
    write_key(&view->last_found, entry->node.key);
    return entry;
}

struct record *view_get(struct view *view, struct key key, uint64_t *commit)
{
    const struct cached *entry = fetch_record(view, key);

    *commit = entry != NULL ? entry->commit : view->commit;
    return entry != NULL ? entry->record : NULL;
}

struct record *view_seek(struct view *view, struct range range, bool reverse, struct key *found)
{
    const struct cached *entry = fetch_first(view, range, reverse);

    if (entry == NULL)
        return NULL;
    *found = entry->node.key;
    return entry->record;
}
