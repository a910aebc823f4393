/* Picks candidates among the keys that attempts lose, and measures how many attempts write each. */
#include "db/transaction/hot_keys.h"

enum {
    WHOLE = 1 << 16,     /* the share that is all attempts */
    LOSING_WINDOW = 256, /* about how many attempts each average covers */
    WRITING_WINDOW = 32,
    CONFLICTS_CONSIDERED = 16,
    BEGIN_TURNS = WHOLE / 8, /* of losing_share. The gap between them keeps a route from flapping */
    END_TURNS = WHOLE / 32,
    /* Writers of one key commit one after another anyway, so turns cost at most the other two thirds. */
    HOT = WHOLE / 3
};

static struct key key_in(const struct lost_key *lost)
{
    return (struct key){lost->id, lost->sub, lost->size};
}

static int find(const struct hot_keys *hot, struct key key)
{
    for (int i = 0; i < HOT_KEY_COUNT; i++) {
        if (hot->keys[i].id == key.id && key_compare(key_in(&hot->keys[i]), key) == 0)
            return i;
    }
    return -1;
}

static uint32_t aged(uint32_t share, uint32_t window)
{
    return share - (share + window - 1) / window;
}

void hot_keys_note_attempt(struct hot_keys *hot)
{
    if (hot->losing_share == 0)
        return;
    hot->losing_share = aged(hot->losing_share, LOSING_WINDOW);
    hot->takes_turns &= hot->losing_share >= END_TURNS;
    for (int i = 0; i < HOT_KEY_COUNT; i++)
        hot->keys[i].writing_share = aged(hot->keys[i].writing_share, WRITING_WINDOW);
}

void hot_keys_note_commit(struct hot_keys *hot, struct slice operations)
{
    enum {
        CHANGES = 1,
        RELIES = 2
    };
    unsigned uses[HOT_KEY_COUNT] = {0};
    struct operation operation;

    if (hot->losing_share < END_TURNS)
        return;
    /* Adds do not conflict with each other, unless their transactions also read the sum. */
    for (struct reader reader = reader_of(operations); read_operation(&reader, &operation);) {
        int i = find(hot, operation.key);
        if (i < 0 || operation.code == OPERATION_APPEND)
            continue;
        uses[i] |= operation.code == OPERATION_ADD ? CHANGES
                   : operation_writes(&operation)  ? CHANGES | RELIES
                                                   : RELIES;
    }
    for (int i = 0; i < HOT_KEY_COUNT; i++) {
        if (uses[i] == (CHANGES | RELIES))
            hot->keys[i].writing_share += WHOLE / WRITING_WINDOW;
    }
}

/* It takes the place of the least written candidate. */
static void consider(struct hot_keys *hot, struct key key)
{
    struct lost_key *least = hot->keys;

    if (key.size > HOT_SUBKEY_LIMIT || find(hot, key) >= 0)
        return;
    for (struct lost_key *each = hot->keys; each < hot->keys + HOT_KEY_COUNT; each++) {
        if (each->writing_share < least->writing_share)
            least = each;
    }
    *least = (struct lost_key){.id = key.id, .size = (uint32_t)key.size};
    memcpy(least->sub, key.sub, key.size);
}

void hot_keys_note_rival(struct hot_keys *hot, struct slice conflicts)
{
    struct conflict conflict;
    size_t count = 0;

    if (hot->losing_share < WHOLE)
        hot->losing_share += WHOLE / LOSING_WINDOW;
    hot->takes_turns |= hot->losing_share >= BEGIN_TURNS;
    for (struct reader reader = reader_of(conflicts);
         count < CONFLICTS_CONSIDERED && read_conflict(&reader, &conflict);)
        count++;
    if (count == 0)
        return;

    /* One for each loss, in rotation, so that a candidate is measured before the next can displace it. */
    struct reader reader = reader_of(conflicts);
    for (size_t left = hot->losses++ % count + 1; left > 0; left--)
        read_conflict(&reader, &conflict);
    consider(hot, conflict.key);
}

bool hot_keys_any(const struct hot_keys *hot)
{
    for (int i = 0; hot->takes_turns && i < HOT_KEY_COUNT; i++) {
        if (hot->keys[i].writing_share >= HOT)
            return true;
    }
    return false;
}

void hot_keys_add_to(const struct hot_keys *hot, struct footprint *footprint)
{
    for (int i = 0; hot->takes_turns && i < HOT_KEY_COUNT; i++) {
        if (hot->keys[i].writing_share >= HOT)
            footprint_add_key(footprint, key_in(&hot->keys[i]));
    }
}
