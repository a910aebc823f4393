/* Parses the lines of an export that hold objects and the elements of collections. */
#include <gempool/index.h>
#include <inttypes.h>
#include <stdlib.h>

#include "control/data/notation.h"
#include "control/data/parser_state.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/table.h"

void parser_end_collection(struct parser *parser)
{
    parser_put_sum(parser, tagged_key(parser->collection.id, SUBKEY_SIZE), parser->size);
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
    gem_value name = parser_take(parser, "class", TYPE_BIT(GEM_STRING));
    json_t *slots = parser_required(parser, "slots");

    check_name(name, "a class's name");
    parser_add(parser, name);
    if (json_is_array(slots))
        slots = slots_of_pairs(parser, slots);
    if (!json_is_object(slots))
        REFUSE("\"slots\" must be an object, or an array of pairs");
    if (of_table)
        slots = slots_in_order(parser, slots);
    for (void *at = json_object_iter(slots); at != NULL; at = json_object_iter_next(slots, at)) {
        name = gem_string_sized(json_object_iter_key(at), json_object_iter_key_len(at));
        check_name(name, "a slot's name");
        parser_add(parser, name);
        parser_add(parser, notation_read(json_object_iter_value(at), &parser->bytes));
    }
}

static void add_index(struct parser *parser, uint64_t id)
{
    parser_add_fields(parser, index_fields);
    if (!record_is_valid(GEM_INDEX, key_of(id), buffer_slice(&parser->record)))
        REFUSE(
            "an index has a name and up to %d paths, like \"a.b,c\", each of up to %d bytes and with no NUL",
            GEM_INDEX_PART_LIMIT, GEM_KEY_LIMIT);
    numbers_add(parser->parsed->indexes, id);
    numbers_add(parser->parsed->indexes, (uint64_t)parser->parsed->lines->number);
}

static gem_kind take_kind(struct parser *parser)
{
    gem_value name = parser_take(parser, "kind", TYPE_BIT(GEM_STRING));

    for (gem_kind kind = GEM_OBJECT; kind <= GEM_INDEX; kind++) {
        if (gem_equal(name, gem_string(kind_names[kind])))
            return kind;
    }
    REFUSE("\"kind\" must be object, array, dict, counter, queue, bag or index");
}

static struct header take_header(struct parser *parser, uint64_t id)
{
    struct header header = {.kind = take_kind(parser)};

    if (id_is_implied_dict(id))
        return header;
    for (const struct named_trait *each = named_traits; each->name != NULL; each++) {
        if (parser_has(parser, each->name) && parser_take(parser, each->name, TYPE_BIT(GEM_BOOL)).boolean)
            header.traits |= each->trait;
    }
    if (parser_has(parser, "parent")) {
        header.traits |= TRAIT_PART;
        header.parent = (uint64_t)parser_take_at_least(parser, "parent", 0);
    }
    if (!traits_fit(header.kind, header.traits))
        REFUSE("a trait, such as \"table\", \"list\" or \"parent\", does not belong to %s",
               kind_phrase(header.kind));
    return header;
}

void parse_object_line(struct parser *parser)
{
    uint64_t id = notation_read_id(parser_required(parser, "id"), "id");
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
        parser_put(parser, key_of(id));
        parser->parsed->objects++;
    }
    if (kind == GEM_COUNTER)
        parser_put_sum(parser, tagged_key(id, SUBKEY_SIZE), parser_take_at_least(parser, "value", INT64_MIN));
    if (kind == GEM_DICT && (header.traits & TRAIT_TABLE) != 0 && parser_has(parser, "length"))
        parser_put_sum(parser, length_key(id), parser_take_at_least(parser, "length", 0));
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

void parse_element_line(struct parser *parser)
{
    const struct found *collection = &parser->collection;
    uint64_t id = notation_read_id(parser_required(parser, "in"), "in");
    gem_kind kind = collection->kind;
    struct held_key room;
    int64_t count = 1;

    if (id != collection->id)
        REFUSE(
            "an element must follow the line of its array, dict, queue or bag, or another of its elements");
    if (kind == GEM_BAG) {
        count = parser_take_at_least(parser, "count", 1);
        element_key(&room, collection, parser_take(parser, "value", ANY_TYPE));
        parser_add(parser, gem_int(count));
    } else if (kind == GEM_QUEUE) {
        queue_key(parser, &room);
    } else {
        element_key(&room, collection,
                    kind == GEM_DICT ? parser_take(parser, "key", ANY_TYPE) : gem_int(parser->size));
    }
    parser_add(parser, kind == GEM_BAG
                           ? key_of_element(room.key)
                           : parser_take(parser, "value", kind == GEM_QUEUE ? ~TYPE_BIT(GEM_NIL) : ANY_TYPE));
    if (__builtin_add_overflow(parser->size, count, &parser->size))
        REFUSE("the bag's size passes %" PRId64, INT64_MAX);
    if (key_compare(room.key, parser->greatest.key) > 0)
        parser_put(parser, key_hold(&parser->greatest, room.key));
    else
        parser_put_new(parser, room.key, kind == GEM_BAG ? "element" : "key");
}
