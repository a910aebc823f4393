/* One function for each sort of line. docs/export.md describes them. */
#include "control/data/parser.h"

#include <gempool/index.h>
#include <gempool/log.h>
#include <inttypes.h>
#include <stdlib.h>

#include "control/data/notation.h"
#include "control/data/record_formats.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/table.h"

#define REFUSE(...) gem_raise(GEM_TYPE_ERROR, __VA_ARGS__)

/* The largest record, with every byte of it escaped. */
#define LINE_LIMIT (6 * RECORD_LIMIT + FIRST_LINE_LIMIT)

enum {
    FIRST_LINE_LIMIT = 4096,
    MEMBER_LIMIT = 16,
    LIST_MEMORY = 1 << 20
};

struct parser {
    struct sink sink;
    struct parsed *parsed;
    struct marks *defined;
    struct numbers *awaited; /* an id and a line number for each reference that came before its object */
    uint64_t highest;
    int64_t last_entry; /* of the log */
    struct buffer record;
    struct buffer bytes;
    json_t *slots;
    const char *known[MEMBER_LIMIT]; /* the members of this line that have been asked for */
    size_t known_count;

    /* The collection that elements may follow. */
    struct found collection;
    int64_t size;
    struct held_key greatest;
};

static json_t *optional(struct parser *parser, const char *name)
{
    json_t *member = json_object_get(parser->parsed->lines->object, name);

    if (member != NULL)
        parser->known[parser->known_count++] = name;
    return member;
}

static json_t *required(struct parser *parser, const char *name)
{
    json_t *member = optional(parser, name);

    if (member == NULL)
        REFUSE("\"%s\" is missing", name);
    return member;
}

/* One that is misspelt, or from a later version, would be lost without a word. */
static void refuse_other_members(struct parser *parser)
{
    const char *name;
    const json_t *member;

    json_object_foreach (parser->parsed->lines->object, name, member) {
        size_t i = 0;
        while (i < parser->known_count && strcmp(parser->known[i], name) != 0)
            i++;
        if (i == parser->known_count)
            REFUSE("\"%.100s\" does not belong on this line", name);
    }
    parser->known_count = 0;
}

/* Bytes last until the next value is read. */
static gem_value take(struct parser *parser, const char *name, unsigned types)
{
    gem_value value = notation_read(required(parser, name), &parser->bytes);

    if ((TYPE_BIT(value.type) & types) == 0)
        REFUSE("\"%s\" cannot be %s", name, type_phrase(value.type));
    return value;
}

static int64_t take_at_least(struct parser *parser, const char *name, int64_t least)
{
    int64_t number = take(parser, name, TYPE_BIT(GEM_INT)).integer;

    if (number < least)
        REFUSE("\"%s\" must be at least %" PRId64, name, least);
    return number;
}

static void add(struct parser *parser, gem_value value)
{
    uint64_t id = value.type == GEM_REFERENCE ? id_of(value.object) : ID_ROOT;

    if (parser->record.size + value.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "an object or element may take %zu bytes", RECORD_LIMIT);
    if (!id_is_implied_dict(id) && !marks_have(parser->defined, id)) {
        numbers_add(parser->awaited, id);
        numbers_add(parser->awaited, (uint64_t)parser->parsed->lines->number);
    }
    write_value(&parser->record, value);
}

static void add_fields(struct parser *parser, const struct field *field)
{
    for (; field->name != NULL; field++)
        add(parser, take(parser, field->name, field->types));
}

static void put(struct parser *parser, struct key key)
{
    parser->sink.put(parser->sink.data, key, buffer_slice(&parser->record));
    buffer_clear(&parser->record);
}

static void put_new(struct parser *parser, struct key key, const char *what)
{
    if (parser->sink.has(parser->sink.data, key))
        REFUSE("an earlier line has the same %s", what);
    put(parser, key);
}

static void put_sum(struct parser *parser, struct key key, int64_t sum)
{
    if (sum != 0) {
        add(parser, gem_int(sum));
        put(parser, key);
    }
}

static void end_collection(struct parser *parser)
{
    put_sum(parser, tagged_key(parser->collection.id, SUBKEY_SIZE), parser->size);
    parser->collection.id = 0;
    parser->size = 0;
}

static json_t *slots_of_pairs(struct parser *parser, const json_t *pairs)
{
    const json_t *pair;
    size_t i;

    json_object_clear(parser->slots);
    json_array_foreach (pairs, i, pair) {
        const json_t *name = json_array_get(pair, 0);
        if (json_array_size(pair) != 2 || !json_is_string(name))
            REFUSE("each pair in \"slots\" must be a name and a value");
        json_object_setn(parser->slots, json_string_value(name), json_string_length(name),
                         json_array_get(pair, 1));
    }
    if (json_object_size(parser->slots) != json_array_size(pairs))
        REFUSE("two slots have the same name");
    return parser->slots;
}

static struct key name_as_key(const char *name)
{
    return (struct key){0, (const uint8_t *)name, json_object_iter_key_len(json_object_key_to_iter(name))};
}

static int compare_names(const void *left, const void *right)
{
    return key_compare(name_as_key(*(const char *const *)left), name_as_key(*(const char *const *)right));
}

/* A table's slots are stored in the order of their names, which a tool that edits JSON may not have kept. */
static json_t *slots_in_order(struct parser *parser, json_t *slots)
{
    const char *names[TABLE_SLOT_LIMIT];
    size_t count = 0;

    if (json_object_size(slots) > TABLE_SLOT_LIMIT)
        REFUSE("a table with more than %d keys must be a dict", TABLE_SLOT_LIMIT);
    for (void *at = json_object_iter(slots); at != NULL; at = json_object_iter_next(slots, at))
        names[count++] = json_object_iter_key(at);
    qsort(names, count, sizeof *names, compare_names);

    json_t *sorted = must(json_object());
    for (size_t i = 0; i < count; i++) {
        void *at = json_object_key_to_iter(names[i]);
        json_object_setn(sorted, names[i], json_object_iter_key_len(at), json_object_iter_value(at));
    }
    json_decref(parser->slots);
    return parser->slots = sorted;
}

static void add_slots(struct parser *parser, bool of_table)
{
    gem_value name = take(parser, "class", TYPE_BIT(GEM_STRING));
    json_t *slots = required(parser, "slots");

    check_name(name, "a class's name");
    add(parser, name);
    if (json_is_array(slots))
        slots = slots_of_pairs(parser, slots);
    if (!json_is_object(slots))
        REFUSE("\"slots\" must be an object, or an array of pairs");
    if (of_table)
        slots = slots_in_order(parser, slots);
    for (void *at = json_object_iter(slots); at != NULL; at = json_object_iter_next(slots, at)) {
        name = gem_string_sized(json_object_iter_key(at), json_object_iter_key_len(at));
        check_name(name, "a slot's name");
        add(parser, name);
        add(parser, notation_read(json_object_iter_value(at), &parser->bytes));
    }
}

static void add_index(struct parser *parser, uint64_t id)
{
    add_fields(parser, index_fields);
    if (!record_is_valid(GEM_INDEX, key_of(id), buffer_slice(&parser->record)))
        REFUSE(
            "an index has a name and up to %d paths, like \"a.b,c\", each of up to %d bytes and with no NUL",
            GEM_INDEX_PART_LIMIT, GEM_KEY_LIMIT);
    numbers_add(parser->parsed->indexes, id);
    numbers_add(parser->parsed->indexes, (uint64_t)parser->parsed->lines->number);
}

static gem_kind take_kind(struct parser *parser)
{
    gem_value name = take(parser, "kind", TYPE_BIT(GEM_STRING));

    for (gem_kind kind = GEM_OBJECT; kind <= GEM_INDEX; kind++) {
        if (gem_equal(name, gem_string(kind_names[kind])))
            return kind;
    }
    REFUSE("\"kind\" must be object, array, dict, counter, queue, bag or index");
}

static bool has_member(const struct parser *parser, const char *name)
{
    return json_object_get(parser->parsed->lines->object, name) != NULL;
}

static struct header take_header(struct parser *parser, uint64_t id)
{
    struct header header = {.kind = take_kind(parser)};

    if (id_is_implied_dict(id))
        return header;
    for (const struct named_trait *each = named_traits; each->name != NULL; each++) {
        if (has_member(parser, each->name) && take(parser, each->name, TYPE_BIT(GEM_BOOL)).boolean)
            header.traits |= each->trait;
    }
    if (has_member(parser, "parent")) {
        header.traits |= TRAIT_PART;
        header.parent = (uint64_t)take_at_least(parser, "parent", 0);
    }
    if (!traits_fit(header.kind, header.traits))
        REFUSE("\"table\", \"list\", \"parent\" or \"through_dicts\" does not belong to %s",
               kind_phrase(header.kind));
    return header;
}

static void read_object(struct parser *parser)
{
    uint64_t id = notation_read_id(required(parser, "id"), "id");
    struct header header = take_header(parser, id);
    gem_kind kind = header.kind;

    if (!id_is_possible(id) || (id_is_implied_dict(id) && kind != GEM_DICT))
        REFUSE("ids below %d are gempool's own: %d and %d are dicts, and the rest are not objects",
               ID_FIRST_FREE, ID_ROOT, ID_APPLICATIONS);
    if (!marks_set(parser->defined, id))
        REFUSE("an earlier line has object %" PRIu64, id);
    parser->highest = id > parser->highest ? id : parser->highest;
    if (!id_is_implied_dict(id)) {
        write_header(&parser->record, header);
        if (kind == GEM_OBJECT)
            add_slots(parser, (header.traits & TRAIT_TABLE) != 0);
        else if (kind == GEM_INDEX)
            add_index(parser, id);
        put(parser, key_of(id));
        parser->parsed->objects++;
    }
    if (kind == GEM_COUNTER)
        put_sum(parser, tagged_key(id, SUBKEY_SIZE), take_at_least(parser, "value", INT64_MIN));
    if (kind == GEM_DICT && (header.traits & TRAIT_TABLE) != 0 && has_member(parser, "length"))
        put_sum(parser, length_key(id), take_at_least(parser, "length", 0));
    if (kind != GEM_OBJECT && kind != GEM_COUNTER && kind != GEM_INDEX) {
        parser->collection = (struct found){.id = id, .kind = kind, .traits = header.traits};
        key_hold(&parser->greatest, key_of(id));
    }
}

/* As if commit 0 had added it, so that it comes before all that is added later. */
static void queue_key(const struct parser *parser, struct held_key *room)
{
    key_hold(room, tagged_key(parser->collection.id, SUBKEY_ENTRY));
    store_u64(room->bytes + 1, 0);
    store_u64(room->bytes + 1 + sizeof(uint64_t), (uint64_t)parser->size);
    room->key.size += APPEND_SUFFIX;
}

static void read_element(struct parser *parser)
{
    const struct found *collection = &parser->collection;
    uint64_t id = notation_read_id(required(parser, "in"), "in");
    gem_kind kind = collection->kind;
    struct held_key room;
    int64_t count = 1;

    if (id != collection->id)
        REFUSE(
            "an element must follow the line of its array, dict, queue or bag, or another of its elements");
    if (kind == GEM_BAG) {
        count = take_at_least(parser, "count", 1);
        element_key(&room, collection, take(parser, "value", ANY_TYPE));
        add(parser, gem_int(count));
    } else if (kind == GEM_QUEUE) {
        queue_key(parser, &room);
    } else {
        element_key(&room, collection,
                    kind == GEM_DICT ? take(parser, "key", ANY_TYPE) : gem_int(parser->size));
    }
    add(parser, kind == GEM_BAG ? key_of_element(room.key)
                                : take(parser, "value", kind == GEM_QUEUE ? ~TYPE_BIT(GEM_NIL) : ANY_TYPE));
    if (__builtin_add_overflow(parser->size, count, &parser->size))
        REFUSE("the bag's size passes %" PRId64, INT64_MAX);
    if (key_compare(room.key, parser->greatest.key) > 0)
        put(parser, key_hold(&parser->greatest, room.key));
    else
        put_new(parser, room.key, kind == GEM_BAG ? "element" : "key");
}

static void add_to_key(struct held_key *room, gem_value name, const char *what)
{
    check_name(name, what);
    if (strlen(name.string) != name.size)
        REFUSE("%s cannot have a NUL", what);
    key_extend(room, (struct slice){name.bytes, name.size + 1});
}

static void read_migration(struct parser *parser)
{
    struct held_key room;

    key_hold(&room, key_of(ID_MIGRATIONS));
    add_to_key(&room, take(parser, "application", TYPE_BIT(GEM_STRING)), "an application's name");
    add_to_key(&room, take(parser, "migration", TYPE_BIT(GEM_STRING)), "a migration's name");
    room.key.size--;
    add_fields(parser, migration_fields);
    put_new(parser, room.key, "migration");
}

static void read_fence(struct parser *parser)
{
    struct held_key room;

    key_hold(&room, key_of(ID_MIGRATIONS));
    add_to_key(&room, take(parser, "fence", TYPE_BIT(GEM_STRING)), "an application's name");
    room.key.size--;
    add_fields(parser, fence_fields);
    put_new(parser, room.key, "fence");
}

static void read_reply(struct parser *parser)
{
    uint8_t by_time[sizeof(uint64_t) + REPLY_KEY_SIZE];
    uint8_t *subkey = by_time + sizeof(uint64_t);
    gem_value name = take(parser, "reply", TYPE_BIT(GEM_BYTES));

    if (name.size != REPLY_KEY_SIZE)
        REFUSE("\"reply\" must have %d bytes", REPLY_KEY_SIZE);
    memcpy(subkey, name.bytes, name.size);
    add_fields(parser, reply_fields);
    store_u64(by_time, (uint64_t)element_in(GEM_DICT, buffer_slice(&parser->record)).integer);
    put_new(parser, (struct key){ID_REPLIES, subkey, REPLY_KEY_SIZE}, "reply");
    put(parser, (struct key){ID_REPLIES_BY_TIME, by_time, sizeof by_time});
}

static int64_t take_entry_id(struct parser *parser, const char *name)
{
    int64_t id = (int64_t)notation_read_id(required(parser, name), name);

    parser->last_entry = id > parser->last_entry ? id : parser->last_entry;
    return id;
}

static void read_last_entry(struct parser *parser)
{
    take_entry_id(parser, "last_entry");
}

static void read_entry(struct parser *parser)
{
    uint8_t subkey[1 + sizeof(uint64_t)] = {LOG_ENTRY_TAG};
    json_int_t priority = json_number(parser->parsed->lines->object, "priority");

    store_u64(subkey + 1, (uint64_t)take_entry_id(parser, "entry"));
    if (priority < GEM_LOG_TRACE || priority > GEM_LOG_FATAL)
        REFUSE("\"priority\" must be from %d to %d", GEM_LOG_TRACE, GEM_LOG_FATAL);
    add_fields(parser, log_entry_fields);
    put_new(parser, (struct key){ID_LOG, subkey, sizeof subkey}, "entry");
}

static void read_end(struct parser *parser)
{
    int64_t lines = take_at_least(parser, "lines", 0);
    uint64_t highest = notation_read_id(required(parser, "highest_id"), "highest_id");

    if (!json_is_true(required(parser, "end")))
        REFUSE("\"end\" must be true");
    if (lines != parser->parsed->lines->count)
        gem_raise_hint(GEM_TYPE_ERROR, "if you have edited the file, correct \"lines\"",
                       "the export had %" PRId64 " lines, but there are %" PRId64, lines,
                       parser->parsed->lines->count);
    put_sum(parser, key_of(ID_HIGHEST), (int64_t)(highest > parser->highest ? highest : parser->highest));
    if (parser->last_entry > 0) {
        add(parser, gem_int(parser->last_entry));
        add(parser, gem_int(0)); /* no spool has been read */
        add(parser, gem_int(0));
        put(parser, (struct key){ID_LOG, (const uint8_t[]){LOG_PROGRESS_TAG}, 1});
    }
}

/* False after the last. */
static bool read_line(struct parser *parser)
{
    static const struct {
        const char *member;
        void (*read)(struct parser *parser);
    } sorts[] = {{"in", read_element},  {"id", read_object},   {"migration", read_migration},
                 {"reply", read_reply}, {"entry", read_entry}, {"last_entry", read_last_entry},
                 {"fence", read_fence}, {"end", read_end}};
    struct lines *lines = parser->parsed->lines;

    if (!lines_next(lines, LINE_LIMIT))
        REFUSE("the file is cut short: an export's last line has \"end\"");
    for (size_t i = 0; i < sizeof sorts / sizeof *sorts; i++) {
        if (json_object_get(lines->object, sorts[i].member) == NULL)
            continue;
        if (sorts[i].read != read_element)
            end_collection(parser);
        sorts[i].read(parser);
        refuse_other_members(parser);
        return sorts[i].read != read_end;
    }
    REFUSE("it has none of \"id\", \"in\", \"migration\", \"fence\", \"reply\", \"entry\", \"last_entry\" "
           "and \"end\"");
}

static void read_first(void *data)
{
    struct parser *parser = data;

    if (!lines_next(parser->parsed->lines, FIRST_LINE_LIMIT))
        REFUSE("it is empty");
    if (!gem_equal(take(parser, "format", ANY_TYPE), gem_string(EXPORT_FORMAT)))
        REFUSE("\"format\" is not \"" EXPORT_FORMAT "\"");
}

static void read_heading(struct parser *parser)
{
    const gem_exception *exception = gem_guard(read_first, NULL, parser);

    if (exception != NULL)
        REFUSE("this is not a gempool export, or it is compressed: %s", gem_exception_message(exception));

    int64_t version = take_at_least(parser, "version", 1);
    if (version > EXPORT_VERSION)
        REFUSE("the export has version %" PRId64 ", and this gempool reads up to %d: install a newer gempool",
               version, EXPORT_VERSION);
    refuse_other_members(parser);
}

static void check_awaited(struct parser *parser)
{
    for (uint64_t i = 0; i < numbers_count(parser->awaited); i += 2) {
        uint64_t id = numbers_at(parser->awaited, i);
        if (!marks_have(parser->defined, id)) {
            parser->parsed->lines->number = (int64_t)numbers_at(parser->awaited, i + 1);
            REFUSE("it refers to object %" PRIu64 ", which no line has", id);
        }
    }
}

static int free_parser(struct parser *parser)
{
    json_decref(parser->slots);
    return 0;
}

void parse_export(TALLOC_CTX *owner, FILE *input, const char *folder, struct sink sink, struct parsed *parsed)
{
    struct parser *parser = must(talloc(owner, struct parser));

    *parsed =
        (struct parsed){.lines = lines_new(owner, input), .indexes = numbers_new(owner, folder, LIST_MEMORY)};
    *parser = (struct parser){.sink = sink,
                              .parsed = parsed,
                              .defined = marks_new(parser, folder, MARKS_MEMORY),
                              .awaited = numbers_new(parser, folder, LIST_MEMORY),
                              .record.owner = parser,
                              .bytes.owner = parser,
                              .slots = must(json_object())};
    talloc_set_destructor(parser, free_parser);
    read_heading(parser);
    while (read_line(parser)) {
    }
    if (lines_next(parsed->lines, LINE_LIMIT))
        REFUSE("there is more after the export's last line");
    check_awaited(parser);
    talloc_free(parser);
}
