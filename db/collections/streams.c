/* Each range is read one entry ahead, and a heap has the range with the first entry on top. */
#include "db/collections/streams.h"

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/sort_key.h"

enum {
    RANGE_COST = 800
};

struct head {
    size_t prefix_size; /* of its subkeys */
    struct buffer from; /* what is left to read, the entry in hand included */
    struct buffer to;
    struct buffer entry; /* that entry's subkey, and then its record's */
    size_t entry_size;
    gem_object *record;
};

struct stream {
    gem_query *query;
    struct access access;
    struct head *heads;
    size_t count;
    bool started;
    bool
        is_spent; /* the entry on top has been passed. Its range is read again only when the next is wanted */
    struct buffer passed;
};

static const struct term *term_at(const struct access *access, int position)
{
    return access->index != NULL && position < access->index->term_count ? &access->index->terms[position]
                                                                         : NULL;
}

static void add_part(struct buffer *key, struct slice bytes, const struct term *term)
{
    buffer_add(key, bytes.data, bytes.size);
    if (term != NULL && term->descending)
        sort_key_invert(key->data + key->size - bytes.size, bytes.size);
}

/* No entry is as long as a subkey may be, so a longer bound can be cut to that. */
static void end_bound(struct buffer *bound, bool after)
{
    bound->size = bound->size < SUBKEY_LIMIT ? bound->size : SUBKEY_LIMIT;
    while (after && bound->data[bound->size - 1]++ == 0xff)
        bound->size--;
}

static void set_bound(struct buffer *bound, struct slice prefix, struct edge edge, const struct term *term,
                      uint8_t dict_end)
{
    buffer_add(bound, prefix.data, prefix.size);
    add_part(bound, edge.bytes, term);
    if (bound->size == 0)
        buffer_add_byte(bound, dict_end);
    else
        end_bound(bound, edge.after != (term != NULL && term->descending));
}

static void add_range(struct stream *stream, struct slice prefix, struct interval interval)
{
    const struct term *term = term_at(&stream->access, stream->access.fixed_count);
    const struct buffer empty = {.owner = stream};
    bool mirrored = term != NULL && term->descending;
    struct head *head = &stream->heads[stream->count++];

    query_count_memory(stream->query, RANGE_COST + 3 * prefix.size);
    *head = (struct head){prefix.size, empty, empty, empty, 0, NULL};
    set_bound(&head->from, prefix, mirrored ? interval.to : interval.from, term, SUBKEY_INTEGER);
    set_bound(&head->to, prefix, mirrored ? interval.from : interval.to, term, SUBKEY_ENTRY);
    if (stream->access.index == NULL && head->from.data[0] < SUBKEY_INTEGER)
        head->from.data[head->from.size = 1, 0] = SUBKEY_INTEGER;
}

/* Adds the ranges for each combination of the values of the fixed parts from that one on. */
static void add_ranges(struct stream *stream, struct buffer *prefix, int part)
{
    const struct access *access = &stream->access;
    const struct condition *condition = part < access->fixed_count ? access->fixed[part] : access->bounded;
    size_t size = prefix->size;

    if (condition == NULL)
        add_range(stream, buffer_slice(prefix), (struct interval){.to.after = true});
    for (size_t i = 0; condition != NULL && i < condition->count; i++) {
        prefix->size = size;
        if (part == access->fixed_count) {
            add_range(stream, buffer_slice(prefix), condition->intervals[i]);
        } else {
            add_part(prefix, condition->intervals[i].from.bytes, term_at(access, part));
            add_ranges(stream, prefix, part + 1);
        }
    }
}

struct stream *stream_open(TALLOC_CTX *owner, gem_query *query, const struct access *access)
{
    struct stream *stream = must(talloc(owner, struct stream));
    struct buffer prefix = {.owner = stream};
    size_t count = access->bounded != NULL ? access->bounded->count : 1;

    for (int i = 0; i < access->fixed_count; i++)
        count *= access->fixed[i]->count;
    *stream = (struct stream){.query = query, .access = *access, .passed.owner = stream};
    stream->heads = must(talloc_array(stream, struct head, count + 1));
    if (access->index != NULL)
        buffer_add_byte(&prefix, SUBKEY_ENTRY);
    add_ranges(stream, &prefix, 0);
    return stream;
}

static struct range range_of(const struct stream *stream, const struct head *head)
{
    return (struct range){{stream->access.object, head->from.data, head->from.size},
                          {stream->access.object, head->to.data, head->to.size}};
}

int64_t stream_estimate(struct stream *stream, int64_t limit)
{
    struct transaction *transaction = stream->query->collection.transaction;
    struct held_key next;
    struct held_key at;
    int64_t count = 0;

    for (size_t i = 0; i < stream->count && count < limit; i++) {
        struct range rest = range_of(stream, &stream->heads[i]);
        for (; count < limit && records_seek(transaction, rest, false, &at, READ_UNNOTICED) != NULL; count++)
            rest.from = key_hold_next(&next, at.key);
    }
    return count;
}

static struct slice suffix_of(const struct head *head)
{
    return (struct slice){head->entry.data + head->prefix_size, head->entry_size - head->prefix_size};
}

static void pass_entry(const struct stream *stream, struct head *head)
{
    struct buffer *bound = stream->access.reverse ? &head->to : &head->from;

    bound->size = 0;
    buffer_add(bound, head->entry.data, head->entry_size);
    if (!stream->access.reverse)
        buffer_add_byte(bound, 0);
}

/* False at the end of its range. While a dict is being adopted, an element may be no object. */
static bool read_entry(const struct stream *stream, struct head *head)
{
    const struct record *record;
    struct held_key at;

    while ((record = records_seek(stream->query->collection.transaction, range_of(stream, head),
                                  stream->access.reverse, &at, READ_ASSERTED)) != NULL) {
        struct reader values = reader_of(record_slice(record));
        gem_value element = read_value(&values);
        head->entry.size = 0;
        buffer_add(&head->entry, at.bytes, head->entry_size = at.key.size);
        if (stream->access.index != NULL)
            element_key(&at, &(struct found){.kind = GEM_DICT}, read_value(&values));
        buffer_add(&head->entry, at.bytes, at.key.size);
        head->record = element.object;
        if (element.type == GEM_REFERENCE)
            return true;
        pass_entry(stream, head);
    }
    return false;
}

static bool comes_before(const struct stream *stream, struct slice a, struct slice b)
{
    return stream->access.reverse ? slice_compare(a, b) > 0 : slice_compare(a, b) < 0;
}

static void sift_down(struct stream *stream, size_t at)
{
    struct head *heads = stream->heads;

    for (size_t child; (child = 2 * at + 1) < stream->count; at = child) {
        child += child + 1 < stream->count &&
                 comes_before(stream, suffix_of(&heads[child + 1]), suffix_of(&heads[child]));
        if (!comes_before(stream, suffix_of(&heads[child]), suffix_of(&heads[at])))
            return;

        struct head lower = heads[at];
        heads[at] = heads[child];
        heads[child] = lower;
    }
}

static void reread_top(struct stream *stream)
{
    if (!read_entry(stream, &stream->heads[0]))
        stream->heads[0] = stream->heads[--stream->count];
    sift_down(stream, 0);
}

static void start(struct stream *stream)
{
    size_t kept = 0;

    for (size_t i = 0; i < stream->count; i++) {
        if (read_entry(stream, &stream->heads[i]))
            stream->heads[kept++] = stream->heads[i];
    }
    stream->count = kept;
    stream->started = true;
    for (size_t i = kept / 2; i-- > 0;)
        sift_down(stream, i);
}

static bool has_list(const struct access *access)
{
    for (int i = 0; i < access->fixed_count; i++) {
        if (access->fixed[i]->term.field->type == FIELD_LIST)
            return true;
    }
    return false;
}

/* A record whose list has several of the values is in several ranges, with the same suffix. */
static void drop_spent(struct stream *stream)
{
    bool may_repeat = stream->count > 1 && has_list(&stream->access);

    stream->is_spent = false;
    stream->passed.size = 0;
    if (may_repeat)
        buffer_add(&stream->passed, suffix_of(stream->heads).data, suffix_of(stream->heads).size);
    do {
        pass_entry(stream, stream->heads);
        reread_top(stream);
    } while (may_repeat && stream->count > 0 &&
             slice_compare(suffix_of(stream->heads), buffer_slice(&stream->passed)) == 0);
}

bool stream_peek(struct stream *stream, struct stream_entry *entry)
{
    const struct head *top = stream->heads;

    if (!stream->started)
        start(stream);
    if (stream->is_spent)
        drop_spent(stream);
    if (stream->count > 0)
        *entry = (struct stream_entry){suffix_of(top),
                                       {top->entry.data + top->entry_size, top->entry.size - top->entry_size},
                                       top->record};
    return stream->count > 0;
}

void stream_pass(struct stream *stream)
{
    stream->is_spent = true;
}

static void narrow(const struct stream *stream, struct head *head, struct slice suffix, bool keep_longer)
{
    struct buffer *bound = stream->access.reverse ? &head->to : &head->from;
    struct buffer *wanted = &stream->query->collection.transaction->scratch;
    size_t prefix_size = head->prefix_size < head->from.size ? head->prefix_size : head->from.size;

    wanted->size = 0;
    buffer_add(wanted, head->from.data, prefix_size);
    buffer_add(wanted, suffix.data, suffix.size);
    if (stream->access.reverse && !keep_longer)
        buffer_add_byte(wanted, 0);
    end_bound(wanted, stream->access.reverse && keep_longer);
    if (comes_before(stream, buffer_slice(bound), buffer_slice(wanted))) {
        bound->size = 0;
        buffer_add(bound, wanted->data, wanted->size);
    }
}

void stream_skip_to(struct stream *stream, struct slice suffix, bool keep_longer)
{
    struct stream_entry entry;

    for (size_t i = 0; !stream->started && i < stream->count; i++)
        narrow(stream, &stream->heads[i], suffix, keep_longer);
    while (!keep_longer && stream_peek(stream, &entry) && comes_before(stream, entry.suffix, suffix)) {
        narrow(stream, stream->heads, suffix, false);
        reread_top(stream);
    }
}
