/*
 * Moves are worked out at the commit, from a count of what each holder gained and lost. They cannot be made
 * at once: a sort takes each element out of its list for a moment.
 */
#include "db/objects/parents.h"

#include <gempool/memory.h>

#include "db/core/log.h"
#include "db/core/value.h"

enum {
    ANCESTOR_LIMIT = 64 /* moves can make a cycle of parents */
};

/*
 * Its key is the id of what is held, and then that of the holder. One lasts only while a write stands behind
 * it, which temporary object space has counted.
 */
struct tally {
    struct keynode node;
    int64_t gained; /* references, less those lost */
    size_t order;
    size_t change; /* the number, from 1, of its last change at a nested level; or 0 */
};

/* What one nested level has added to a tally, which an abort of that level takes back. */
struct change {
    struct tally *tally;
    int64_t amount;
    int level;
    size_t earlier; /* as a tally's change */
};

struct moves {
    struct keymap tallies;
    struct buffer nested; /* of struct change, whose levels never fall along it */
    size_t made;
    uint64_t transaction;
    bool possible; /* whether any part may have been orphaned */
};

static void forget(struct moves *moves)
{
    keymap_clear(&moves->tallies, NULL);
    buffer_clear(&moves->nested);
    moves->possible = false;
}

/* They go with the writes, so a continuation's page and a view of the past each have their own. */
static struct moves *moves_of(struct transaction *transaction)
{
    struct moves *moves = transaction->writes->moves;

    if (moves == NULL) {
        moves = transaction->writes->moves = must(talloc_zero(transaction->writes, struct moves));
        moves->nested.owner = moves;
        moves->tallies.arena = transaction->arena;
    }
    if (moves->transaction != transaction->serial) {
        keymap_forget(&moves->tallies);
        forget(moves);
        moves->transaction = transaction->serial;
    }
    return moves;
}

static struct key tally_key(uint8_t room[sizeof(uint64_t)], uint64_t id, uint64_t holder)
{
    store_u64(room, holder);
    return (struct key){id, room, sizeof(uint64_t)};
}

static bool was_lost(struct moves *moves, uint64_t id, uint64_t holder)
{
    uint8_t room[sizeof(uint64_t)];
    const struct tally *tally = keymap_find(&moves->tallies, tally_key(room, id, holder));

    return tally != NULL && tally->gained < 0;
}

/* The first holder but its parent that the transaction has given the object to, or 0. */
static uint64_t new_holder(struct moves *moves, uint64_t id, uint64_t parent)
{
    struct range range = range_of_object(id);
    const struct tally *first = NULL;

    for (struct tally *each = keymap_start(&moves->tallies, range, false); each != NULL;
         each = keymap_step(each, range, false)) {
        if (each->gained > 0 && load_u64(each->node.key.sub) != parent &&
            (first == NULL || each->order < first->order))
            first = each;
    }
    return first != NULL ? load_u64(first->node.key.sub) : 0;
}

/*
 * Whether its parent has lost it, or is itself thrown away, as a list is when a filtered copy replaces it, or
 * has never been stored.
 */
static bool is_orphaned(struct transaction *transaction, struct moves *moves, uint64_t id, uint64_t parent)
{
    struct found ancestor;

    if (was_lost(moves, id, parent))
        return true;
    for (int steps = 0; steps < ANCESTOR_LIMIT; steps++, parent = ancestor.parent) {
        if (!try_find_object(transaction, parent, READ_UNCHECKED, &ancestor))
            return false;
        if (ancestor.parent == 0)
            return (ancestor.traits & TRAIT_PART) != 0;
        if (was_lost(moves, parent, ancestor.parent))
            return new_holder(moves, parent, ancestor.parent) == 0;
    }
    return false;
}

uint64_t parent_of(struct transaction *transaction, gem_object *object)
{
    uint64_t parent = find_object(transaction, object, READ_UNCHECKED).parent;
    struct moves *moves = moves_of(transaction);

    if (parent == 0 || !moves->possible || !is_orphaned(transaction, moves, id_of(object), parent))
        return parent;

    uint64_t holder = new_holder(moves, id_of(object), parent);
    return holder != 0 ? holder : parent;
}

static void set_parent(struct found *part, uint64_t parent)
{
    put_first_record(part, (struct header){part->kind, part->traits, parent}, read_rest(&part->rest));
}

/* All are worked out before any is written, since one's new parent would hide that its parts' was lost. */
static void move_parts(struct transaction *transaction)
{
    struct moves *moves = moves_of(transaction);
    struct found part;

    if (!moves->possible)
        return;

    struct buffer moved = {.owner = gem_context()};
    for (struct tally *each = keymap_first(&moves->tallies); each != NULL;
         each = keymap_from(&moves->tallies, key_of(each->node.key.id + 1))) {
        uint64_t id = each->node.key.id;
        if (new_holder(moves, id, 0) == 0 || !try_find_object(transaction, id, READ_UNCHECKED, &part))
            continue;

        uint64_t parent = parent_of(transaction, handle_of(id));
        if (parent != part.parent) {
            write_u64(&moved, id);
            write_u64(&moved, parent);
        }
    }
    for (struct reader reader = reader_of(buffer_slice(&moved)); reader.left > 0;) {
        part = find_object(transaction, handle_of(read_u64(&reader)), READ_UNCHECKED);
        set_parent(&part, read_u64(&reader));
    }
    forget(moves);
}

static int depth_of(const struct transaction *transaction)
{
    return transaction->writes->nested + transaction->writes->savepoints;
}

static void drop_if_unused(struct moves *moves, struct tally *tally)
{
    if (tally->gained == 0 && tally->change == 0)
        keymap_delete(&moves->tallies, tally);
}

static void log_change(struct transaction *transaction, struct tally *tally, int64_t amount, int level)
{
    struct buffer *log = &transaction->writes->moves->nested;
    struct change *last = tally->change > 0 ? (struct change *)log->data + tally->change - 1 : NULL;

    if (level == 0)
        return;
    if (last != NULL && last->level == level) {
        last->amount += amount;
        return;
    }
    buffer_add(log, &(struct change){tally, amount, level, tally->change}, sizeof(struct change));
    tally->change = log->size / sizeof(struct change);
    space_count(transaction->space, sizeof(struct change));
}

/* The level's changes are taken off the log. If they are kept they go back on, as the next level's. */
static void end_level(struct transaction *transaction, bool kept)
{
    struct moves *moves = moves_of(transaction);
    const struct change *changes = (const struct change *)moves->nested.data;
    size_t end = moves->nested.size / sizeof *changes;
    size_t first = end;
    int level = depth_of(transaction);

    while (first > 0 && changes[first - 1].level == level)
        first--;
    moves->nested.size = first * sizeof *changes;
    space_refund(transaction->space, (end - first) * sizeof *changes);
    for (size_t i = first; i < end; i++) {
        struct change change = changes[i];
        change.tally->change = change.earlier;
        if (kept)
            log_change(transaction, change.tally, change.amount, level - 1);
        else
            change.tally->gained -= change.amount;
        drop_if_unused(moves, change.tally);
    }
}

static void count(struct transaction *transaction, uint64_t holder, gem_object *object, int amount)
{
    struct moves *moves = moves_of(transaction);
    uint8_t room[sizeof(uint64_t)];
    struct key key = tally_key(room, id_of(object), holder);
    struct tally *tally = keymap_find(&moves->tallies, key);

    if (tally == NULL) {
        tally = keymap_add(&moves->tallies, key, sizeof *tally);
        tally->order = moves->made++;
    }
    tally->gained += amount;
    log_change(transaction, tally, amount, depth_of(transaction));
    drop_if_unused(moves, tally);
    transaction->move_parts = move_parts;
    transaction->end_level = end_level;
}

void parents_note_stored(struct transaction *transaction, uint64_t holder, gem_value value)
{
    if (value.type != GEM_REFERENCE)
        return;

    struct found found = find_object(transaction, value.object, READ_UNCHECKED);
    if (found.parent != 0) {
        moves_of(transaction)->possible |= writes_creation(transaction->writes, found.parent) != NULL;
        count(transaction, holder, value.object, 1);
    } else if ((found.traits & TRAIT_PART) != 0 && found.id != holder) {
        set_parent(&found, holder);
    }
}

/* Does not check whether the value is a part, since reading its header could cost a round trip. */
void parents_note_removed(struct transaction *transaction, uint64_t holder, gem_value value)
{
    if (value.type != GEM_REFERENCE)
        return;
    moves_of(transaction)->possible = true;
    count(transaction, holder, value.object, -1);
}
