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

/* Its key is the id of what is held, and then that of the holder. */
struct tally {
    struct keynode node;
    int64_t gained; /* references, less those lost */
    size_t order;
};

/* A change to a count at a nested level, which an abort of that level takes back. */
struct change {
    struct tally *tally;
    int amount;
    int level;
};

struct moves {
    struct keymap tallies;
    struct buffer nested; /* of struct change, whose levels never fall along it */
    uint64_t round;       /* what they were counted in */
    bool any_lost;
};

static int free_moves(struct moves *moves)
{
    keymap_clear(&moves->tallies, NULL);
    return 0;
}

/* Counts are forgotten with their transaction. */
static struct moves *moves_of(gem_session *session)
{
    struct moves *moves = session->moves;

    if (moves == NULL) {
        moves = session->moves = must(talloc_zero(session, struct moves));
        moves->nested.owner = moves;
        talloc_set_destructor(moves, free_moves);
    }
    if (moves->round != session->read_round) {
        keymap_clear(&moves->tallies, NULL);
        buffer_clear(&moves->nested);
        moves->round = session->read_round;
        moves->any_lost = false;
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

/* Whether its parent has lost it, or is itself thrown away, as a list is when a filtered copy replaces it. */
static bool is_orphaned(gem_session *session, struct moves *moves, uint64_t id, uint64_t parent)
{
    struct found ancestor;

    if (was_lost(moves, id, parent))
        return true;
    for (int steps = 0; steps < ANCESTOR_LIMIT; steps++, parent = ancestor.parent) {
        if (!try_find_object(session, parent, READ_SETTLED, &ancestor) || ancestor.parent == 0)
            return false;
        if (was_lost(moves, parent, ancestor.parent))
            return new_holder(moves, parent, ancestor.parent) == 0;
    }
    return false;
}

uint64_t parent_of(gem_session *session, gem_object *object)
{
    uint64_t parent = find_object(session, object, READ_ASSERTED).parent;
    struct moves *moves = moves_of(session);

    if (parent == 0 || !moves->any_lost || !is_orphaned(session, moves, id_of(object), parent))
        return parent;

    uint64_t holder = new_holder(moves, id_of(object), parent);
    return holder != 0 ? holder : parent;
}

static void set_parent(struct found *part, uint64_t parent)
{
    put_first_record(part, (struct header){part->kind, part->traits, parent}, read_rest(&part->rest));
}

/* All are worked out before any is written, since one's new parent would hide that its parts' was lost. */
static void move_parts(gem_session *session)
{
    struct moves *moves = moves_of(session);
    struct found part;

    if (!moves->any_lost)
        return;

    struct buffer moved = {.owner = gem_context()};
    for (struct tally *each = keymap_first(&moves->tallies); each != NULL;
         each = keymap_from(&moves->tallies, key_of(each->node.key.id + 1))) {
        uint64_t id = each->node.key.id;
        if (new_holder(moves, id, 0) == 0 || !try_find_object(session, id, READ_SETTLED, &part))
            continue;

        uint64_t parent = parent_of(session, handle_of(id));
        if (parent != part.parent) {
            write_u64(&moved, id);
            write_u64(&moved, parent);
        }
    }
    for (struct reader reader = reader_of(buffer_slice(&moved)); reader.left > 0;) {
        part = find_object(session, handle_of(read_u64(&reader)), READ_SETTLED);
        set_parent(&part, read_u64(&reader));
    }
    moves->round = 0;
}

static int depth_of(const gem_session *session)
{
    return session->writes->nested + session->writes->savepoints;
}

static void end_level(gem_session *session, bool kept)
{
    struct moves *moves = moves_of(session);
    struct change *changes = (struct change *)moves->nested.data;
    size_t left = moves->nested.size / sizeof *changes;
    int level = depth_of(session);

    for (; left > 0 && changes[left - 1].level == level; left--) {
        changes[left - 1].level--;
        if (!kept)
            changes[left - 1].tally->gained -= changes[left - 1].amount;
    }
    if (!kept || level == 1)
        moves->nested.size = left * sizeof *changes;
}

static void count(gem_session *session, uint64_t holder, gem_object *object, int amount)
{
    struct moves *moves = moves_of(session);
    uint8_t room[sizeof(uint64_t)];
    struct key key = tally_key(room, id_of(object), holder);
    struct tally *tally = keymap_find(&moves->tallies, key);

    if (tally == NULL) {
        tally = keymap_add(&moves->tallies, key, sizeof *tally);
        tally->order = moves->tallies.count;
        space_count(session->space, sizeof *tally + key.size);
    }
    tally->gained += amount;
    if (depth_of(session) > 0) {
        buffer_add(&moves->nested, &(struct change){tally, amount, depth_of(session)}, sizeof(struct change));
        space_count(session->space, sizeof(struct change));
    }
    moves->any_lost |= amount < 0;
    session->move_parts = move_parts;
    session->end_level = end_level;
}

void parents_note_stored(gem_session *session, uint64_t holder, gem_value value)
{
    if (value.type != GEM_REFERENCE)
        return;

    struct found found = find_object(session, value.object, READ_SETTLED);
    if (found.parent != 0)
        count(session, holder, value.object, 1);
    else if ((found.traits & TRAIT_PART) != 0 && found.id != holder)
        set_parent(&found, holder);
}

/* It does not look whether that is a part, which could cost a round trip. */
void parents_note_removed(gem_session *session, uint64_t holder, gem_value value)
{
    if (value.type == GEM_REFERENCE)
        count(session, holder, value.object, -1);
}
