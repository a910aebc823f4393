/* Learns the shapes that objects share, and takes their names out of records and puts them back. */
#include "db/store/shapes.h"

#include <stdatomic.h>

#include "db/core/log.h"
#include "db/wire/keymap.h"
#include "db/wire/record.h"

#define PREFIX "shape"

enum {
    PREFIX_SIZE = sizeof PREFIX - 1,
    NAME_SIZE = PREFIX_SIZE + sizeof(uint64_t),
    SHAPE_LIMIT = 4096, /* past it, objects of other shapes keep their names */
    CANDIDATE_LIMIT = 1024,
    OBJECTS_FOR_A_SHAPE = 8,

    /* Of a first record's kind and traits, as in docs/storage.md. */
    KIND_BITS = 15,
    KIND_OBJECT = 1,
    HAS_PARENT = 64
};

/* The subkey of its key is the shape's bytes. */
struct shape {
    struct keynode in_map;
    uint64_t number;  /* once it is stored */
    unsigned objects; /* until then, how many have had it */
    uint64_t last_id;
};

struct shapes {
    struct store *store;
    const struct shape *_Atomic numbered[SHAPE_LIMIT];

    /* For the thread that writes. */
    struct keymap stored;
    struct keymap candidates;
    uint64_t next_number;
    uint8_t names[2 * SHAPED_RECORD_LIMIT];
    uint8_t values[1 + VARINT_LIMIT + SHAPED_RECORD_LIMIT];
};

static int free_shapes(struct shapes *shapes)
{
    keymap_clear(&shapes->stored, NULL);
    keymap_clear(&shapes->candidates, NULL);
    return 0;
}

static struct slice name_of(uint8_t name[NAME_SIZE], uint64_t number)
{
    memcpy(name, PREFIX, PREFIX_SIZE); /* NOLINT(bugprone-not-null-terminated-result): a key, not a string */
    store_u64(name + PREFIX_SIZE, number);
    return (struct slice){name, NAME_SIZE};
}

static const struct shape *add_shape(struct shapes *shapes, struct key bytes, uint64_t number)
{
    struct shape *shape = keymap_add(&shapes->stored, bytes, sizeof *shape);

    shape->number = number;
    shapes->next_number = number + 1;
    atomic_store_explicit(&shapes->numbered[number], shape, memory_order_release);
    return shape;
}

struct shapes *shapes_load(struct store *store)
{
    struct shapes *shapes = must(talloc_zero(store, struct shapes));
    uint8_t first[NAME_SIZE];
    struct store_item item;

    shapes->store = store;
    talloc_set_destructor(shapes, free_shapes);
    store_risk_begin();
    store_read_begin(store);
    for (bool more = store_seek(store, TREE_META, name_of(first, 0), false, &item);
         more && item.key.size == NAME_SIZE && memcmp(item.key.data, PREFIX, PREFIX_SIZE) == 0;
         more = store_step(store, TREE_META, false, &item)) {
        uint64_t number = load_u64(item.key.data + PREFIX_SIZE);
        store_complete(store, TREE_META, &item);
        if (number < SHAPE_LIMIT)
            add_shape(shapes, (struct key){0, item.value.data, item.value.size}, number);
    }
    store_read_end(store);
    /* Records that need a lost shape read as damaged. Its number must not be given to another. */
    if (!store_risk_end())
        shapes->next_number = SHAPE_LIMIT;
    return shapes;
}

/* Counts an object of a shape that is not stored. Tables with keys of their own must not use up the numbers.
 */
static const struct shape *consider(struct shapes *shapes, struct key bytes, uint64_t id)
{
    struct shape *candidate = keymap_find(&shapes->candidates, bytes);
    uint8_t name[NAME_SIZE];

    if (shapes->next_number == SHAPE_LIMIT)
        return NULL;
    if (candidate == NULL) {
        if (shapes->candidates.count == CANDIDATE_LIMIT)
            keymap_clear(&shapes->candidates, NULL);
        candidate = keymap_add(&shapes->candidates, bytes, sizeof *candidate);
    }
    candidate->objects += id != candidate->last_id;
    candidate->last_id = id;
    if (candidate->objects < OBJECTS_FOR_A_SHAPE)
        return NULL;
    keymap_delete(&shapes->candidates, candidate);
    store_put(shapes->store, TREE_META, name_of(name, shapes->next_number),
              (struct slice){bytes.sub, bytes.size});
    return add_shape(shapes, bytes, shapes->next_number);
}

/* A record that is being parted into its shape and its values. */
struct parting {
    struct reader record;
    const uint8_t *taken; /* the record up to here has gone to one or the other */
    uint8_t *names;
    uint8_t *values;
};

static void cut_out_value(struct parting *parting)
{
    const uint8_t *value = parting->record.at;
    size_t before = (size_t)(value - parting->taken);

    parting->names = mempcpy(store_varint(parting->names, before), parting->taken, before);
    read_value(&parting->record);
    parting->values = mempcpy(parting->values, value, (size_t)(parting->record.at - value));
    parting->taken = parting->record.at;
}

struct slice shapes_pack(struct shapes *shapes, uint64_t id, struct slice record)
{
    uint8_t *values = shapes->values + 1 + VARINT_LIMIT;
    struct parting parting = {reader_of(record), record.data, shapes->names, values};
    gem_value kind = read_value(&parting.record);

    if (record.size > SHAPED_RECORD_LIMIT || kind.type != GEM_INT ||
        (kind.integer & KIND_BITS) != KIND_OBJECT)
        return record;
    if ((kind.integer & HAS_PARENT) != 0)
        cut_out_value(&parting);
    read_value(&parting.record); /* the class */
    while (parting.record.left > 0) {
        read_value(&parting.record); /* a slot's name */
        cut_out_value(&parting);
    }
    if (parting.record.failed || parting.taken != parting.record.at)
        return record;

    struct key bytes = {0, shapes->names, (size_t)(parting.names - shapes->names)};
    const struct shape *shape = keymap_find(&shapes->stored, bytes);
    if (shape == NULL && (shape = consider(shapes, bytes, id)) == NULL)
        return record;

    uint8_t head[1 + VARINT_LIMIT] = {SHAPE_MARK};
    size_t size = (size_t)(store_varint(head + 1, shape->number) - head);
    return (struct slice){memcpy(values - size, head, size), size + (size_t)(parting.values - values)};
}

size_t shapes_unpack(const struct shapes *shapes, struct slice packed, uint8_t *room)
{
    struct reader values = reader_of(packed);
    uint64_t number = read_varint(&values);
    const struct shape *shape =
        number < SHAPE_LIMIT ? atomic_load_explicit(&shapes->numbered[number], memory_order_acquire) : NULL;
    size_t size = 0;

    if (shape == NULL)
        return 0;
    for (struct reader names = {shape->in_map.key.sub, shape->in_map.key.size, false}; names.left > 0;) {
        struct slice before = read_sized(&names);
        const uint8_t *value = values.at;
        read_value(&values);

        size_t value_size = (size_t)(values.at - value);
        if (names.failed || values.failed || size + before.size + value_size > SHAPED_RECORD_LIMIT)
            return 0;
        memcpy(mempcpy(room + size, before.data, before.size), value, value_size);
        size += before.size + value_size;
    }
    return values.left == 0 ? size : 0;
}
