/* Makes the entries of an index of words, and takes them apart. */
#include "db/objects/postings.h"

#include <stdlib.h>

#include "db/core/log.h"

#define LANGUAGE_MARK "; words of "
#define VERSION_MARK ", by "

enum {
    TAG_OF_NUMBER = 0x10, /* plus how many bytes follow */
    VALUE_OF_INTEGER = 3  /* the first byte of one in a record */
};

const char *postings_name_ending(TALLOC_CTX *owner, const char *language)
{
    struct language known = language_named((struct slice){(const uint8_t *)language, strlen(language)});

    return must(talloc_asprintf(owner, LANGUAGE_MARK "%s" VERSION_MARK "%s", language,
                                language_version(owner, known)));
}

struct language postings_language(const char *name)
{
    const char *mark = strstr(name, LANGUAGE_MARK);
    const char *language = mark != NULL ? mark + strlen(LANGUAGE_MARK) : "";

    return language_named((struct slice){(const uint8_t *)language, strcspn(language, ",")});
}

bool postings_names_alike(const char *a, const char *b)
{
    const char *mark = strstr(a, LANGUAGE_MARK);
    const char *version = mark != NULL ? strstr(mark, VERSION_MARK) : NULL;

    return version != NULL && strncmp(a, b, (size_t)(version - a) + strlen(VERSION_MARK)) == 0;
}

/* Appends the tag of a subkey. Only that of an integer that is not negative is shorter. */
static struct key extend_by_tag(struct held_key *key, struct slice subkey)
{
    if (subkey.data[0] != SUBKEY_INTEGER || subkey.data[1] < 0x80)
        return key_extend(key, subkey);

    uint8_t bytes[1 + sizeof(uint64_t)];
    size_t first = 1;
    memcpy(bytes, subkey.data, sizeof bytes);
    bytes[1] ^= 0x80;
    while (first < sizeof bytes && bytes[first] == 0)
        first++;
    bytes[first - 1] = (uint8_t)(TAG_OF_NUMBER + sizeof bytes - first);
    return key_extend(key, (struct slice){bytes + first - 1, sizeof bytes - first + 1});
}

struct slice subkey_of_tag(struct held_key *room, struct slice tag)
{
    uint64_t number = 0;

    if (tag.size == 0 || tag.data[0] < TAG_OF_NUMBER)
        return tag;
    for (size_t i = 1; i < tag.size; i++)
        number = number << 8 | tag.data[i];
    room->bytes[0] = SUBKEY_INTEGER;
    store_u64(room->bytes + 1, number ^ UINT64_C(1) << 63);
    return (struct slice){room->bytes, 1 + sizeof number};
}

static struct key entry_key(struct held_key *room, uint64_t index, struct slice term, struct slice subkey)
{
    key_hold(room, (struct key){index, term.data, term.size});
    return extend_by_tag(room, subkey);
}

static void write_rest(struct buffer *terms, uint8_t mark, struct slice whole, size_t root)
{
    if (whole.size > root) {
        buffer_add_byte(terms, mark);
        buffer_add(terms, whole.data + root, whole.size - root);
    }
}

static void write_term(struct buffer *terms, const struct word *word)
{
    size_t root = 0;

    while (root < word->form.size && root < word->stem.size && word->form.data[root] == word->stem.data[root])
        root++;
    buffer_add_byte(terms, SUBKEY_ENTRY);
    buffer_add(terms, word->form.data, root);
    write_rest(terms, TERM_STEM, word->stem, root);
    write_rest(terms, TERM_FORM, word->form, root);
    buffer_add_byte(terms, TERM_END);
}

struct slice term_of(struct slice subkey)
{
    const uint8_t *end = memchr(subkey.data, TERM_END, subkey.size);

    return (struct slice){subkey.data, end != NULL ? (size_t)(end - subkey.data) + 1 : subkey.size};
}

/* The root, and any rest that follows that mark. */
static struct slice read_part(struct slice term, uint8_t mark, struct folded *room)
{
    bool is_wanted = true;
    size_t size = 0;

    for (size_t i = 1; i < term.size && size < FOLDED_LIMIT; i++) {
        if (term.data[i] <= TERM_STEM)
            is_wanted = term.data[i] == mark;
        else if (is_wanted)
            room->bytes[size++] = term.data[i];
    }
    return (struct slice){room->bytes, size};
}

void term_read(struct slice term, struct word *word, struct folded rooms[2])
{
    word->form = read_part(term, TERM_FORM, &rooms[0]);
    word->stem = read_part(term, TERM_STEM, &rooms[1]);
}

/* An integer whose zigzag is the number, so that one below 128 takes two bytes. */
static void write_number(struct buffer *record, uint32_t number)
{
    buffer_add_byte(record, VALUE_OF_INTEGER);
    write_varint(record, number);
}

struct occurrence {
    uint32_t term; /* its offset among the terms */
    uint32_t position;
};

struct gathering {
    struct buffer *terms;
    struct buffer *occurrences;
    uint32_t position;
    uint32_t count;
};

static bool gather_word(void *data, const struct word *word)
{
    struct gathering *gathering = data;
    const struct occurrence occurrence = {(uint32_t)gathering->terms->size, gathering->position++};

    write_term(gathering->terms, word);
    buffer_add(gathering->occurrences, &occurrence, sizeof occurrence);
    if (++gathering->count % 1024 == 0)
        space_require(gathering->terms->size + gathering->occurrences->size);
    return gathering->count < INDEXED_WORD_LIMIT;
}

static int compare_occurrences(const void *a, const void *b, void *terms)
{
    const struct occurrence *first = a;
    const struct occurrence *second = b;
    int order = strcmp((const char *)terms + first->term, (const char *)terms + second->term);

    return order != 0 ? order : (first->position > second->position) - (first->position < second->position);
}

static void add_entry(struct placement *placement, struct slice term, struct slice subkey)
{
    struct held_key room;
    struct key key = entry_key(&room, 0, term, subkey);

    placement_add(placement, (struct entry){{key.sub, key.size}, buffer_slice(&placement->record), false});
    placement->record.size = 0;
}

/* FNV-1a. */
static uint32_t checksum_of(struct slice bytes)
{
    uint32_t sum = 2166136261U;

    for (size_t i = 0; i < bytes.size; i++)
        sum = (sum ^ bytes.data[i]) * 16777619U;
    return sum;
}

void postings_add(struct placement *placement, const struct index *index, struct reader *values,
                  struct slice subkey)
{
    struct gathering gathering = {&placement->subkey, &placement->unsorted, 0, 0};
    struct language language = postings_language(index->name);

    gathering.terms->size = gathering.occurrences->size = placement->record.size = 0;
    for (int i = 0; i < index->path_count; i++) {
        while (values[i].left > 0 && gathering.count < INDEXED_WORD_LIMIT) {
            gem_value value = read_value(&values[i]);
            if (value.type != GEM_STRING)
                continue;
            words_visit(language, (struct slice){value.bytes, value.size}, gather_word, &gathering);
            gathering.position++; /* so that no phrase goes on into the next value */
        }
    }

    struct occurrence *all = (struct occurrence *)buffer_reserve(gathering.occurrences, 0) - gathering.count;
    char *terms = (char *)gathering.terms->data;
    qsort_r(all, gathering.count, sizeof *all, compare_occurrences, terms);
    for (uint32_t i = 0, last = 0; i < gathering.count; i++) {
        const char *term = terms + all[i].term;
        write_number(&placement->record, all[i].position - last);
        last = all[i].position;
        if (i + 1 == gathering.count || strcmp(term, terms + all[i + 1].term) != 0) {
            add_entry(placement, (struct slice){(const uint8_t *)term, strlen(term) + 1}, subkey);
            last = 0;
        }
    }
    write_number(&placement->record, gathering.count);
    write_number(&placement->record, checksum_of(buffer_slice(&placement->entries)));
    add_entry(placement, SUMMARY_TERM, subkey);
    placement->weight = gathering.count;
}

bool postings_has_element(struct transaction *transaction, uint64_t index, struct slice subkey)
{
    struct held_key room;

    return records_get(transaction, entry_key(&room, index, SUMMARY_TERM, subkey), READ_UNCHECKED) != NULL;
}

void postings_reconcile(struct placement *placement, struct transaction *transaction, uint64_t index,
                        struct slice subkey)
{
    struct reader entries = reader_of(buffer_slice(&placement->entries));
    struct range rest = range_of_elements(index);
    struct held_key room;
    struct held_key next;
    struct entry summary;

    records_rely_on(transaction, entry_key(&room, index, SUMMARY_TERM, subkey), RELY_ON_KEY);

    const struct record *record = records_get(transaction, room.key, READ_UNCHECKED);
    if (record != NULL && entry_read(&entries, &summary) &&
        slice_compare(record_slice(record), summary.record) == 0)
        return;
    placement->entries.size = 0;
    placement->weight = 0;
    if (record == NULL)
        return;
    placement->weight = posting_read_number(&(struct reader){record->bytes, record->size, false});
    for (struct held_key at; records_seek(transaction, rest, false, &at, READ_UNCHECKED) != NULL;) {
        at.key.size = term_of((struct slice){at.bytes, at.key.size}).size;
        rest.from = range_of_prefix(&next, at.key).to;
        record = records_get(transaction, extend_by_tag(&at, subkey), READ_UNCHECKED);
        if (record != NULL)
            placement_add(placement, (struct entry){{at.bytes, at.key.size}, record_slice(record), false});
    }
}
