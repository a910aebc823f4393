/* Makes intervals of comparisons, and tries records against them. */
#include "db/collections/conditions.h"

#include <stdlib.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/sort_key.h"

static const struct edge lowest = {{(const uint8_t *)"", 0}, false};
static const struct edge highest = {{(const uint8_t *)"", 0}, true};

void term_spell(struct buffer *spelled, const struct term *term, gem_value value)
{
    struct held_key room;

    if (term->field->type != FIELD_ID) {
        sort_key_add_whole(spelled, value, term->nocase, false);
    } else if (value.type == GEM_NIL) {
        buffer_add_byte(spelled, SUBKEY_SIZE);
    } else {
        element_key(&room, &(struct found){.kind = GEM_DICT}, value);
        buffer_add(spelled, room.bytes, room.key.size);
    }
}

static int compare_edges(struct edge a, struct edge b)
{
    size_t common = a.bytes.size < b.bytes.size ? a.bytes.size : b.bytes.size;
    int order = memcmp(a.bytes.data, b.bytes.data, common);

    if (order != 0 || a.bytes.size == b.bytes.size)
        return order != 0 ? order : a.after - b.after;
    return a.bytes.size < b.bytes.size ? (a.after ? 1 : -1) : (b.after ? -1 : 1);
}

static int compare_intervals(const void *a, const void *b)
{
    return compare_edges(((const struct interval *)a)->from, ((const struct interval *)b)->from);
}

/* One id may begin with another, so its interval ends before the least that could follow it. */
static struct interval interval_of(TALLOC_CTX *owner, const struct term *term, gem_value value,
                                   struct buffer *room)
{
    room->size = 0;
    term_spell(room, term, value);
    buffer_add_byte(room, 0);
    space_require(room->size);

    struct slice bytes = {must(talloc_memdup(owner, room->data, room->size)), room->size - 1};
    if (term->field->type == FIELD_ID)
        return (struct interval){{bytes, false}, {{bytes.data, bytes.size + 1}, false}};
    return (struct interval){{bytes, false}, {bytes, true}};
}

static void keep_distinct(struct condition *condition)
{
    size_t kept = 1;

    qsort(condition->intervals, condition->count, sizeof *condition->intervals, compare_intervals);
    for (size_t i = 1; i < condition->count; i++) {
        if (compare_intervals(&condition->intervals[kept - 1], &condition->intervals[i]) != 0)
            condition->intervals[kept++] = condition->intervals[i];
    }
    condition->count = kept;
}

struct condition condition_make(TALLOC_CTX *owner, struct term term, enum comparison comparison,
                                const gem_value *values, size_t count)
{
    struct condition condition = {term, must(talloc_array(owner, struct interval, count + 1)), count,
                                  comparison == COMPARE_EQUAL};
    struct interval *first = condition.intervals;
    struct buffer room = {.owner = owner};

    for (size_t i = 0; i < count; i++)
        first[i] = interval_of(owner, &term, values[i], &room);
    talloc_free(room.data);
    if (count == 0)
        return condition;

    /* A range has only values of its bound's own type, which the first byte tells. */
    struct interval value = *first;
    struct interval type = {{{value.from.bytes.data, 1}, false}, {{value.from.bytes.data, 1}, true}};
    if (comparison == COMPARE_EQUAL) {
        keep_distinct(&condition);
    } else if (comparison == COMPARE_UNEQUAL) {
        first[0] = (struct interval){lowest, value.from};
        first[condition.count++] = (struct interval){value.to, highest};
    } else if (comparison == COMPARE_PREFIX) {
        value.from.bytes.size -= term.field->type == FIELD_ID ? 0 : SORT_KEY_TERMINATOR;
        *first = (struct interval){value.from, {value.from.bytes, true}};
    } else if (comparison == COMPARE_BELOW || comparison == COMPARE_UP_TO) {
        *first = (struct interval){type.from, comparison == COMPARE_BELOW ? value.from : value.to};
    } else {
        *first = (struct interval){comparison == COMPARE_FROM ? value.from : value.to, type.to};
    }
    return condition;
}

void condition_narrow(TALLOC_CTX *owner, struct condition *condition, const struct condition *other)
{
    struct interval *both = must(talloc_array(owner, struct interval, condition->count + other->count + 1));
    size_t count = 0;

    for (const struct interval *a = condition->intervals, *b = other->intervals;
         a < condition->intervals + condition->count && b < other->intervals + other->count;) {
        bool a_ends_first = compare_edges(a->to, b->to) < 0;
        both[count] = (struct interval){compare_edges(a->from, b->from) > 0 ? a->from : b->from,
                                        a_ends_first ? a->to : b->to};
        count += compare_edges(both[count].from, both[count].to) < 0;
        a += a_ends_first;
        b += !a_ends_first;
    }
    condition->intervals = both;
    condition->count = count;
    condition->points |= other->points;
}

gem_value field_of(struct transaction *transaction, gem_object *record, const struct declared_field *field)
{
    struct found found = find_object(transaction, record, READ_ASSERTED);
    gem_value value;

    if (found.kind != GEM_OBJECT)
        return found.kind == GEM_DICT ? gem_get_with(record, field->slot) : gem_nil();
    return slots_get(&found, field->slot, &value) ? value : gem_nil();
}

bool any_value_of(struct transaction *transaction, gem_object *record, const struct declared_field *field,
                  bool (*visit)(void *data, gem_value value), void *data)
{
    gem_value value = field_of(transaction, record, field);
    const struct record *element;
    struct held_key next;
    bool is_empty = true;

    if (field->type != FIELD_LIST || value.type != GEM_REFERENCE)
        return visit(data, value);

    struct range rest = range_of_elements(id_of(value.object));
    for (struct held_key at;
         (element = records_seek(transaction, rest, false, &at, READ_ASSERTED)) != NULL;) {
        if (visit(data, element_value(GEM_ARRAY, element)))
            return true;
        rest.from = key_hold_next(&next, at.key);
        is_empty = false;
    }
    return is_empty && visit(data, gem_nil());
}

struct trying {
    const struct condition *condition;
    struct buffer *room;
};

static bool is_past(struct slice spelled, struct edge edge)
{
    if (spelled.size >= edge.bytes.size && memcmp(spelled.data, edge.bytes.data, edge.bytes.size) == 0)
        return !edge.after;
    return slice_compare(spelled, edge.bytes) > 0;
}

static int place_against(const void *spelled, const void *interval)
{
    if (!is_past(*(const struct slice *)spelled, ((const struct interval *)interval)->from))
        return -1;
    return is_past(*(const struct slice *)spelled, ((const struct interval *)interval)->to);
}

static bool passes(void *data, gem_value value)
{
    const struct trying *trying = data;
    const struct condition *condition = trying->condition;

    trying->room->size = 0;
    term_spell(trying->room, &condition->term, value);

    struct slice spelled = buffer_slice(trying->room);
    return bsearch(&spelled, condition->intervals, condition->count, sizeof *condition->intervals,
                   place_against) != NULL;
}

bool condition_holds(const struct condition *condition, struct transaction *transaction, gem_object *record,
                     struct buffer *room)
{
    return any_value_of(transaction, record, condition->term.field, passes,
                        &(struct trying){condition, room});
}
