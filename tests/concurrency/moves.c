/* What the random test does to objects. */
#include "tests/concurrency/moves.h"

#include <stdlib.h>

#include "tests/support/objects.h"

enum {
    NAMES = 4,
    SALARIES = 4,
    LONG_QUEUE = 12
};

gem_object *objects[OBJECTS];
static uint64_t random_state;
static const char *const slot_names[SLOTS] = {"value", "department", "badge"};

int roll(int limit)
{
    return (int)test_random(&random_state, (uint32_t)limit);
}

void moves_begin(uint64_t seed)
{
    gem_object *(*const make[])(void) = {gem_new_array, gem_new_counter, gem_new_dict, gem_new_bag,
                                         gem_new_queue};

    random_state = seed;
    for (int i = 0; i < OBJECTS; i++) {
        objects[i] = i < ARRAY ? test_box(0) : make[i - ARRAY]();
        gem_set(gem_root(), i, objects[i]);
        model.world.at[i][WORKS_IN] = model.world.at[i][WEARS] = ABSENT;
    }
    for (int key = KEY; key < KEY + KEYS; key++)
        model.world.at[key][VALUE] = ABSENT;
    test_commit();
}

static gem_value real_value(int unit, enum slot slot, int64_t value)
{
    if (value == ABSENT)
        return gem_nil();
    if (unit >= KEY)
        return gem_reference(objects[value]);
    return slot == WORKS_IN ? gem_reference(objects[DEPARTMENT + value]) : gem_int(value);
}

static void read_object(struct session *session, const struct world *seen, int unit)
{
    session->reads |= BIT(unit);
    for (enum slot slot = VALUE; slot < SLOTS; slot++)
        ck_assert(gem_equal(gem_get(objects[unit], slot_names[slot]),
                            real_value(unit, slot, seen->at[unit][slot])));
}

static void read_array(struct session *session, const struct world *seen)
{
    int64_t digits = 0;
    int64_t count = 0;

    session->reads |= BIT(ARRAY);
    for (gem_cursor *each = gem_scan(objects[ARRAY]); gem_next(each); count++)
        digits = digits * 10 + gem_as_int(gem_cursor_value(each));
    ck_assert_int_eq(digits, seen->at[ARRAY][VALUE]);
    ck_assert_int_eq(gem_size(objects[ARRAY]), count);
}

static void read_sum(struct session *session, const struct world *seen, int unit)
{
    int64_t sum = seen->at[unit][VALUE];

    session->reads |= BIT(unit);
    if (unit == COUNTER)
        ck_assert_int_eq(gem_counter_value(objects[unit]), sum);
    else if (unit < OBJECTS)
        ck_assert_int_eq(gem_size(objects[unit]), sum > 0 ? sum : 0);
    else
        ck_assert_int_eq(gem_bag_count(objects[BAG], unit - ELEMENT), sum > 0 ? sum : 0);
}

static void read_keys(struct session *session, const struct world *seen, int from, int count)
{
    gem_cursor *each = gem_scan_where(gem_scan(objects[STAFF]), GEM_FROM, from);
    bool reverse = roll(2) == 0;

    session->reads |= BITS(KEY + from, count);
    gem_scan_where(reverse ? gem_scan_reverse(each) : each, GEM_BEFORE, from + count);
    for (int i = 0; i < count; i++) {
        int key = reverse ? from + count - 1 - i : from + i;
        if (seen->at[KEY + key][VALUE] == ABSENT)
            continue;
        ck_assert(gem_next(each));
        ck_assert_int_eq(gem_as_int(gem_cursor_key(each)), key);
        ck_assert_ptr_eq(gem_cursor_value(each).object, objects[seen->at[KEY + key][VALUE]]);
    }
    ck_assert(!gem_next(each));
}

static void read_bag(struct session *session, const struct world *seen)
{
    int64_t counts[ELEMENTS] = {0};

    session->reads |= BITS(ELEMENT, ELEMENTS);
    for (gem_cursor *each = gem_scan(objects[BAG]); gem_next(each);)
        counts[gem_as_int(gem_cursor_value(each))]++;
    for (int i = 0; i < ELEMENTS; i++)
        ck_assert_int_eq(counts[i], seen->at[ELEMENT + i][VALUE] > 0 ? seen->at[ELEMENT + i][VALUE] : 0);
}

static void read_queue(struct session *session, const struct world *seen)
{
    const char *expected = test_format("%s%s", seen->queue, seen->appended);

    session->reads |= BIT(HEAD) | BIT(TAIL);
    for (gem_cursor *each = gem_scan(objects[QUEUE]); gem_next(each);)
        ck_assert_int_eq(gem_as_int(gem_cursor_value(each)), *expected++);
    ck_assert_str_eq(expected, "");
}

static const char *index_name(int unit)
{
    return unit == BY_PAY ? "by pay" : "by badge";
}

/* An index's entry. A part is ABSENT for nil, which sorts first. */
struct entry {
    int64_t parts[2];
    int key;
};

static int compare_entries(const void *one, const void *another)
{
    const struct entry *a = one;
    const struct entry *b = another;

    for (int i = 0; i < 2; i++) {
        if (a->parts[i] != b->parts[i])
            return (int)(a->parts[i] - b->parts[i]);
    }
    return a->key - b->key;
}

/* The keys whose first part is equal (unless that is ABSENT), and whose second is at least least. */
static int query(const struct world *seen, int unit, int64_t equal, int64_t least, struct entry *found)
{
    int count = 0;

    for (int key = 0; key < KEYS; key++) {
        if (seen->at[KEY + key][VALUE] == ABSENT)
            continue;

        const int64_t *slots = seen->at[seen->at[KEY + key][VALUE]];
        int64_t name = slots[WORKS_IN] != ABSENT ? seen->at[DEPARTMENT + slots[WORKS_IN]][VALUE] : ABSENT;
        found[count] =
            unit == BY_PAY ? (struct entry){{name, slots[VALUE]}, key} : (struct entry){{slots[WEARS]}, key};
        count += (equal == ABSENT || found[count].parts[0] == equal) && found[count].parts[1] >= least;
    }
    qsort(found, (size_t)count, sizeof *found, compare_entries);
    return count;
}

static void read_index(struct session *session, const struct world *seen, int unit, int equal)
{
    gem_object *index = gem_index(objects[STAFF], index_name(unit));
    int least = unit == BY_PAY && equal != ABSENT ? roll(SALARIES) : 0;
    bool reverse = roll(2) == 0;
    struct entry found[KEYS];
    int count = query(seen, unit, equal, least, found);

    session->reads |= BIT(unit);
    ck_assert_int_eq(index != NULL, seen->at[unit][VALUE]);
    if (index == NULL)
        return;
    session->queried = true;

    gem_cursor *each = reverse ? gem_scan_reverse(gem_scan(index)) : gem_scan(index);
    if (equal == ABSENT)
        ck_assert_int_eq(gem_size(index), count);
    else
        gem_scan_where(each, GEM_EQUAL, equal);
    if (least > 0)
        gem_scan_where(each, GEM_FROM, least);
    for (int i = 0; i < count; i++) {
        int key = found[reverse ? count - 1 - i : i].key;
        ck_assert(gem_next(each));
        ck_assert_int_eq(gem_as_int(gem_cursor_key(each)), key);
        ck_assert_ptr_eq(gem_cursor_value(each).object, objects[seen->at[KEY + key][VALUE]]);
    }
    ck_assert(!gem_next(each));
}

static void read_unit(struct session *session, int unit)
{
    struct world seen = model_seen(session);

    if (unit < ARRAY)
        read_object(session, &seen, unit);
    else if (unit == ARRAY)
        read_array(session, &seen);
    else if (unit >= KEY && unit < KEY + KEYS)
        read_keys(session, &seen, unit - KEY, 1 + roll(KEY + KEYS - unit));
    else if (unit < HEAD)
        read_sum(session, &seen, unit);
    else if (unit == HEAD)
        read_queue(session, &seen);
    else if (unit == TAIL)
        read_bag(session, &seen);
    else if (unit < BADGE)
        read_index(session, &seen, unit, ABSENT);
    else
        read_index(session, &seen, BY_PAY + roll(2), unit - BADGE);
}

void move_read(struct session *session)
{
    read_unit(session, roll(UNITS));
}

void move_read_everything(struct session *session)
{
    for (int unit = 0; unit < UNITS; unit++)
        read_unit(session, unit);
}

static void set_really(void *data)
{
    const struct effect *set = data;
    gem_value value = set->unit < BY_PAY ? real_value(set->unit, set->slot, set->value) : gem_nil();

    if (set->unit < ARRAY)
        gem_set(objects[set->unit], slot_names[set->slot], value);
    else if (set->unit < BY_PAY && set->value != ABSENT)
        gem_set(objects[STAFF], set->unit - KEY, value);
    else if (set->unit < BY_PAY)
        ck_assert(gem_remove(objects[STAFF], set->unit - KEY));
    else if (set->value == 0)
        ck_assert(gem_drop_index(objects[STAFF], index_name(set->unit)));
    else if (set->unit == BY_PAY)
        gem_new_index(objects[STAFF], index_name(BY_PAY), "department.value, value");
    else
        gem_new_index(objects[STAFF], index_name(BY_BADGE), "badge", .unique = true);
}

/* False if the unique index refuses it. */
static bool set(struct session *session, int unit, enum slot slot, int64_t value)
{
    struct effect effect = {SET, unit, slot, value, 0};
    struct world seen = model_seen(session);

    session->reads |= BIT(unit);
    session->near |= model_near(&seen, unit);
    seen.at[unit][slot] = value;
    session->near |= model_near(&seen, unit);
    if (model_has_duplicate(&seen)) {
        test_raises(set_really, &effect, GEM_DUPLICATE_KEY, "by badge");
        return false;
    }
    set_really(&effect);
    model_add_effect(session, effect);
    return true;
}

static void add(struct session *session, int unit, int64_t amount, int64_t least)
{
    model_add_effect(session, (struct effect){ADD, unit, VALUE, amount, least});
}

static void change_employee(struct session *session, const struct world *seen)
{
    const int values[SLOTS] = {roll(SALARIES), roll(DEPARTMENTS + 1) - 1, roll(BADGES + 1) - 1};
    int unit = roll(ARRAY);
    enum slot slot = unit < DEPARTMENT ? (enum slot)roll(SLOTS) : VALUE;

    (void)seen;
    set(session, unit, slot, unit < DEPARTMENT ? values[slot] : roll(NAMES));
}

static void change_staff(struct session *session, const struct world *seen)
{
    int key = KEY + roll(KEYS);
    bool was_there = seen->at[key][VALUE] != ABSENT;
    bool stays = !was_there || roll(2) == 0;

    if (set(session, key, VALUE, stays ? roll(EMPLOYEES) : ABSENT) && stays != was_there)
        add(session, STAFF, stays ? 1 : -1, INT64_MIN);
}

static void change_indexes(struct session *session, const struct world *seen)
{
    int unit = BY_PAY + roll(2);

    if (session->level > 0 && (seen->at[unit][VALUE] == 0 || roll(8) == 0))
        set(session, unit, VALUE, !seen->at[unit][VALUE]);
}

static void change_array(struct session *session, const struct world *seen)
{
    int64_t digits = seen->at[ARRAY][VALUE];
    int digit = 1 + roll(9);
    bool pops = digits > 99999 || (digits > 0 && roll(2) == 0);

    if (pops)
        ck_assert_int_eq(gem_as_int(gem_pop(objects[ARRAY])), digits % 10);
    else
        gem_add(objects[ARRAY], digit);
    session->reads |= BIT(ARRAY);
    model_add_effect(session,
                     (struct effect){SET, ARRAY, VALUE, pops ? digits / 10 : digits * 10 + digit, 0});
}

static void change_counter(struct session *session, const struct world *seen)
{
    int amount = roll(5);
    int least = roll(2);
    bool enough = seen->at[COUNTER][VALUE] - amount >= least;

    if (roll(4) == 0) {
        gem_counter_add(objects[COUNTER], amount);
        add(session, COUNTER, amount, INT64_MIN);
        return;
    }
    ck_assert_int_eq(gem_counter_take(objects[COUNTER], amount, least), enough);
    if (enough)
        add(session, COUNTER, -amount, least + amount);
    else
        session->reads |= BIT(COUNTER);
}

static void change_bag(struct session *session, const struct world *seen)
{
    int element = roll(ELEMENTS);
    bool adds = roll(3) == 0;
    bool has = seen->at[ELEMENT + element][VALUE] > 0;

    if (adds)
        gem_add(objects[BAG], element);
    else
        ck_assert_int_eq(gem_remove(objects[BAG], element), has);
    if (adds || has) {
        add(session, ELEMENT + element, adds ? 1 : -1, adds ? INT64_MIN : 1);
        add(session, BAG, adds ? 1 : -1, INT64_MIN);
    } else {
        session->reads |= BIT(ELEMENT + element);
    }
}

static void change_queue(struct session *session, const struct world *seen)
{
    bool committed = seen->queue[0] != '\0';
    int first = committed ? seen->queue[0] : seen->appended[0];
    int letter = 'a' + roll(26);

    if (seen->at[QUEUE][VALUE] < LONG_QUEUE && roll(2) == 0) {
        gem_add(objects[QUEUE], letter);
        model_add_effect(session, (struct effect){APPEND, TAIL, VALUE, letter, 0});
        add(session, QUEUE, 1, INT64_MIN);
        return;
    }
    ck_assert(gem_equal(gem_queue_take(objects[QUEUE]), first != '\0' ? gem_int(first) : gem_nil()));
    session->reads |= BIT(HEAD) | (committed ? 0 : BIT(TAIL));
    if (first != '\0') {
        model_add_effect(session,
                         (struct effect){committed ? TAKE_COMMITTED : TAKE_APPENDED, HEAD, VALUE, 0, 0});
        add(session, QUEUE, -1, INT64_MIN);
    }
}

void move_change(struct session *session)
{
    static void (*const changes[])(struct session * session, const struct world *seen) = {
        change_employee, change_employee, change_employee, change_staff, change_staff,
        change_indexes,  change_array,    change_counter,  change_bag,   change_queue};
    struct world seen = model_seen(session);

    if (session->effect_count + 2 <= EFFECT_LIMIT)
        changes[roll(sizeof changes / sizeof changes[0])](session, &seen);
}
