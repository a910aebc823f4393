/* Looks after the files for the session that asks: one step of a compaction, between two batches; or a
 * checkpoint. */
#include "db/core/clock.h"
#include "db/stone/stone.h"

enum {
    /* The first pass merges bundles and pages. The second moves them forward, and the third takes what that
     * freed. */
    PASSES = 3,
    STAGES = PASSES * TREE_COUNT,
    STEP_BYTES = 1 << 20
};

static void answer(struct client *client, enum compact_state state, uint64_t stage,
                   const struct compaction *place)
{
    struct buffer *fields = channel_begin(client->channel, MESSAGE_COMPACT);
    /* The records are most of a repository, so they stand for the whole of each pass. */
    uint64_t passes = (stage + TREE_COUNT - 1) / TREE_COUNT;
    double share = stage % TREE_COUNT == TREE_RECORDS ? place->share : 0;

    buffer_add_byte(fields, (uint8_t)state);
    write_varint(fields, store_size(client->stone->repository->store));
    write_varint(fields, (uint64_t)(((double)passes + share) * 1000 / PASSES));
    write_varint(fields, stage);
    buffer_add(fields, place->key.data, place->key.size);
    channel_end(client->channel);
}

static enum handled step(struct client *client, uint64_t stage, struct compaction *place)
{
    struct stone *stone = client->stone;
    struct store *store = stone->repository->store;
    int64_t began_us = clock_us();

    /* Commits get as much time as the last step took. The end of their batch has this step offered again. */
    if (stone->durable < stone->newest && began_us < stone->compaction_rests_until_us)
        return STALLED;

    enum admission admission = disk_space_admit(stone->disk_space, STEP_BYTES, 0);
    if (admission == ADMIT_LATER)
        return STALLED;
    if (admission != ADMITTED) {
        answer(client, admission == REFUSED_FULL ? COMPACT_FULL : COMPACT_DAMAGED, stage, place);
        return HANDLED;
    }

    enum compacted compacted = store_compact(store, place);
    if (compacted == COMPACTION_BUSY)
        return STALLED;
    stone->compaction_rests_until_us = 2 * clock_us() - began_us;
    stage += compacted == COMPACTION_STEPPED && place->key.size == 0;
    if (stage == STAGES)
        store_checkpoint_soon(store);
    answer(client,
           compacted == COMPACTION_HELD ? COMPACT_HELD
           : stage == STAGES            ? COMPACT_DONE
                                        : COMPACT_MORE,
           stage, place);
    return HANDLED;
}

enum handled handle_compact(struct client *client, struct reader *fields)
{
    uint64_t stage = read_varint(fields);
    struct slice key = read_rest(fields);
    struct compaction place = {
        .tree = stage % TREE_COUNT, .shrinks = stage >= TREE_COUNT, .key.owner = client};

    if (fields->failed || stage >= STAGES)
        return MALFORMED;
    buffer_add(&place.key, key.data, key.size);

    enum handled handled = step(client, stage, &place);
    talloc_free(place.key.data);
    return handled;
}

enum handled handle_checkpoint(struct client *client, struct reader *fields)
{
    (void)fields;
    store_checkpoint_soon(client->stone->repository->store);
    channel_begin(client->channel, MESSAGE_CHECKPOINT);
    channel_end(client->channel);
    return HANDLED;
}
