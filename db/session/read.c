/*
 * Reads a view's records. It looks in the page cache; after a miss it asks for the block to be filled, and
 * looks once more; and if that fails too it fetches, which always gives an answer.
 */
#include "db/session/fetch.h"

enum {
    FIRST_AFTER_SEEK = 16 /* records to fetch */
};

/* Where a read has got to. It lives on the stack, since the view may be switched away from. */
struct search {
    struct view *view;
    struct range range; /* of a lookup, only its start matters */
    struct range whole; /* the range at first */
    bool seeks;
    bool reverse;
    bool took_view; /* a transient one, which is pinned until the read ends */
    struct held_key position;
};

/* What was found. Its key and bytes last only until the session is next used. */
struct finding {
    struct key key;
    uint64_t commit;
    bool large;
    struct slice bytes;
    struct record *record; /* that has those bytes, if any does yet */
};

static struct key start_of(const struct search *search)
{
    return search->reverse ? search->range.to : search->range.from;
}

static void go_on_from(struct search *search, struct key key)
{
    *(search->reverse ? &search->range.to : &search->range.from) = key_hold(&search->position, key);
}

static enum cache_answer look_in_cache(struct search *search, struct finding *finding)
{
    struct view *view = search->view;
    const struct page_cache *cache = &view->session->link->cache;
    struct sighting *sighting = view->session->sighting;
    enum cache_answer answer;

    /* The mapping of a view that is lost has gone, or is another stone's, whose commits are other commits. */
    if (view_is_lost(view))
        session_lost(view->session);
    if (cache->header == NULL)
        return CACHE_TOO_YOUNG;
    if (!search->seeks) {
        answer = page_cache_get(cache, &view->reader, search->range.from, sighting);
    } else {
        while ((answer = page_cache_first(cache, &view->reader, search->range, search->reverse, sighting)) ==
               CACHE_FURTHER)
            go_on_from(search, sighting->key);
    }
    *finding = (struct finding){search->seeks ? sighting->key : search->range.from, sighting->commit,
                                sighting->large, sighting->bytes, NULL};
    return answer;
}

static enum cache_answer look_in_excerpt(struct search *search, struct excerpt *excerpt,
                                         struct finding *finding)
{
    struct range range = search->range;
    const struct record_copy *copy = search->seeks ? keymap_start(&excerpt->copies, range, search->reverse)
                                                   : keymap_find(&excerpt->copies, range.from);

    if (copy != NULL) {
        *finding =
            (struct finding){copy->node.key, copy->commit, copy->record == NULL, .record = copy->record};
        return CACHE_FOUND;
    }
    finding->commit = search->view->commit;
    if (!search->seeks || (search->reverse ? key_compare(excerpt->range.from, range.from) <= 0
                                           : key_compare(range.to, excerpt->range.to) <= 0))
        return CACHE_NONE;
    go_on_from(search, search->reverse ? excerpt->range.from : excerpt->range.to);
    return CACHE_FURTHER;
}

/* The stone may answer a lookup with the record instead, which becomes an excerpt. */
static void ask_for_fill(const struct search *search)
{
    struct view *view = search->view;
    struct link *link = view->session->link;
    struct buffer *question = view_begin_question(view, MESSAGE_FILL);
    uint64_t tag = ++link->last_tag;
    struct reader answer;

    write_varint(question, tag);
    write_key(question, start_of(search));
    buffer_add_byte(question, search->reverse);
    if (!search->seeks)
        write_varint(question, view->commit);
    channel_end(link->channel);
    if (!link_ask_tagged(link, MESSAGE_FILL, tag, &answer))
        session_lost(view->session);
    read_varint(&answer);
    if (answer.left > 0)
        excerpt_take(view, (struct range){start_of(search), KEY_END}, false, 1, answer);
}

/* The stone answers only for a pinned view, so a transient one is taken anew. True if that has just been
 * done. */
static bool pin_if_transient(struct search *search)
{
    if (search->took_view || !view_is_transient(search->view))
        return false;
    search->took_view = true;
    search->range = search->whole;
    view_take_anywhere(search->view);
    return true;
}

/* Returns CACHE_FOUND or CACHE_NONE. */
static enum cache_answer find(struct search *search, struct finding *finding)
{
    struct view *view = search->view;

    for (bool filled = false;;) {
        enum cache_answer answer = look_in_cache(search, finding);
        if (answer == CACHE_FOUND || answer == CACHE_NONE)
            return answer;

        struct excerpt *excerpt = excerpt_find(view, start_of(search), search->reverse);
        if (excerpt == NULL && pin_if_transient(search))
            continue;
        if (excerpt == NULL && answer == CACHE_MISSING && !filled) {
            ask_for_fill(search);
            filled = true;
            continue;
        }
        if (excerpt == NULL)
            excerpt = search->seeks
                          ? excerpt_fetch(view, search->range, search->reverse, FIRST_AFTER_SEEK)
                          : excerpt_fetch(view, (struct range){search->range.from, KEY_END}, false, 1);
        answer = look_in_excerpt(search, excerpt, finding);
        if (answer != CACHE_FURTHER)
            return answer;
        filled = false;
    }
}

/* Gives the view its own copy of what was found. NULL if the search must be made again, on a new view. */
static const struct recent_copy *keep(struct search *search, struct finding *finding)
{
    struct view *view = search->view;
    const struct recent_copy *recent = search->seeks ? copies_recent(&view->copies, finding->key) : NULL;
    struct held_key key;

    if (recent != NULL)
        return recent;

    struct record *record = copies_held(&view->copies, finding->key, finding->commit);
    if (record == NULL && !finding->large)
        record = finding->record != NULL ? record_hold(finding->record) : record_new(finding->bytes);
    if (record == NULL)
        record = large_records_find(view->session->large, finding->key, finding->commit);
    if (record == NULL) {
        if (pin_if_transient(search))
            return NULL;
        finding->key = key_hold(&key, finding->key);
        record = fetch_large(view, finding->key, finding->commit);
    }
    return copies_add(&view->copies, finding->key, finding->commit, record);
}

/* NULL if there is no record. *commit is set either way. */
static const struct recent_copy *run_search(struct search *search, uint64_t *commit)
{
    const struct recent_copy *copy = NULL;
    struct finding finding;

    search->took_view = false;
    search->whole = search->range;
    while (copy == NULL && find(search, &finding) == CACHE_FOUND)
        copy = keep(search, &finding);
    *commit = finding.commit;
    if (search->took_view)
        view_release(search->view);
    return copy;
}

/* The usual lookup, which the page cache answers at the first try, needs no search. False for any other. */
static bool get_at_once(struct view *view, struct key key, uint64_t *commit, struct record **record)
{
    const struct page_cache *cache = &view->session->link->cache;
    struct sighting *sighting = view->session->sighting;

    if (view_is_lost(view) || cache->header == NULL)
        return false;

    enum cache_answer answer = page_cache_get(cache, &view->reader, key, sighting);
    *commit = sighting->commit;
    *record = NULL;
    if (answer != CACHE_FOUND || sighting->large)
        return answer == CACHE_NONE;
    if ((*record = copies_held(&view->copies, key, *commit)) == NULL)
        *record = record_new(sighting->bytes);
    copies_add(&view->copies, key, *commit, *record);
    return true;
}

/* It is apart from view_get, which is then spared a large frame. */
static __attribute__((noinline)) struct record *get_by_search(struct view *view, struct key key,
                                                              uint64_t *commit)
{
    struct search search;

    search.view = view;
    search.range = (struct range){key, key};
    search.seeks = search.reverse = false;

    const struct recent_copy *copy = run_search(&search, commit);
    return copy != NULL ? copy->record : NULL;
}

struct record *view_get(struct view *view, struct key key, uint64_t *commit)
{
    const struct recent_copy *copy = copies_recent(&view->copies, key);
    struct record *record;

    if (copy != NULL) {
        *commit = copy->commit;
        return copy->record;
    }
    return get_at_once(view, key, commit, &record) ? record : get_by_search(view, key, commit);
}

struct record *view_seek(struct view *view, struct range range, bool reverse, struct key *found)
{
    struct search search;
    uint64_t commit;

    if (range_empty(range))
        return NULL;
    search.view = view;
    search.range = range;
    search.seeks = true;
    search.reverse = reverse;

    const struct recent_copy *copy = run_search(&search, &commit);
    if (copy == NULL)
        return NULL;
    *found = copy->key;
    return copy->record;
}

void view_read_run(struct view *view, struct range range, bool reverse, size_t wanted, struct cache_run *run)
{
    const struct page_cache *cache = &view->session->link->cache;

    run->count = 0;
    if (!view_is_lost(view) && cache->header != NULL && !range_empty(range))
        page_cache_run(cache, &view->reader, range, reverse, wanted, run);
}
