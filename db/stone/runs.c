/* Edits runs, and encodes them for another host. */
#include "db/stone/runs.h"

enum {
    /* So that a key which is rewritten all the time leaves its neighbours half of the block. */
    CHAIN_LIMIT = BLOCK_SIZE / 2,
    VERSION_OVERHEAD = 12
};

struct block_version version_of(struct key key, uint64_t commit, const struct slice *bytes)
{
    struct block_version version = {key, commit, HOLDING_NOTHING, OLDER_UNKNOWN, {0}};

    if (bytes != NULL)
        version.holding = bytes->size > BLOCK_RECORD_LIMIT ? HOLDING_LARGE : HOLDING_RECORD;
    if (version.holding == HOLDING_RECORD)
        version.bytes = *bytes;
    return version;
}

/* The index of the first version whose key is at or after this one. */
static size_t first_from(const struct run *run, struct key key)
{
    size_t low = 0;
    size_t high = run_count(run);

    while (low < high) {
        size_t middle = (low + high) / 2;
        if (key_compare(run_versions(run)[middle].key, key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void run_insert(struct run *run, struct block_version version)
{
    size_t at = first_from(run, version.key);
    size_t after = run_count(run) - at;

    version.older =
        after > 0 && key_compare(run_versions(run)[at].key, version.key) == 0 ? OLDER_FOLLOWS : OLDER_NOTHING;
    run_add(run, &version);
    memmove(run_versions(run) + at + 1, run_versions(run) + at, after * sizeof version);
    run_versions(run)[at] = version;
}

static size_t rough_size(const struct block_version *version)
{
    return version->key.size + version->bytes.size + VERSION_OVERHEAD;
}

/* How many of a key's versions to keep. */
static size_t count_needed(const struct block_version *newest, uint64_t horizon)
{
    size_t bytes = rough_size(newest);
    size_t count = 1;

    if (newest->holding == HOLDING_NOTHING && newest->commit <= horizon)
        return 0;
    while (newest[count - 1].older == OLDER_FOLLOWS && newest[count - 1].commit > horizon &&
           (bytes += rough_size(&newest[count])) <= CHAIN_LIMIT)
        count++;
    return count;
}

void run_prune(struct run *run, uint64_t horizon)
{
    struct block_version *versions = run_versions(run);
    size_t kept = 0;

    for (size_t at = 0, next; at < run_count(run); at = next) {
        size_t needed = count_needed(&versions[at], horizon);
        for (next = at + 1; versions[next - 1].older == OLDER_FOLLOWS;)
            next++;
        if (needed == 0 && versions[at].commit > run->since)
            run->since = versions[at].commit;
        if (kept != at)
            memmove(&versions[kept], &versions[at], needed * sizeof *versions);
        kept += needed;
        if (needed > 0 && versions[kept - 1].older == OLDER_FOLLOWS)
            versions[kept - 1].older = OLDER_UNKNOWN;
    }
    run->versions.size = kept * sizeof *versions;
}

bool run_clip(struct run *run, struct range range)
{
    if (key_compare(run->range.to, range.to) > 0) {
        run->range.to = range.to;
        run->versions.size = first_from(run, range.to) * sizeof(struct block_version);
    }
    if (key_compare(run->range.from, range.from) < 0) {
        run->range.from = range.from;
        buffer_consume(&run->versions, first_from(run, range.from) * sizeof(struct block_version));
    }
    return !range_empty(run->range);
}

void write_version(struct buffer *buffer, const struct block_version *version)
{
    buffer_add_byte(buffer, (uint8_t)(version->older << 2 | version->holding));
    write_key(buffer, version->key);
    write_varint(buffer, version->commit);
    if (version->holding == HOLDING_RECORD)
        write_sized(buffer, version->bytes);
}

bool read_version(struct reader *reader, struct block_version *version)
{
    uint8_t kinds = read_byte(reader);

    *version = (struct block_version){.holding = kinds & 3, .older = kinds >> 2};
    version->key = read_key(reader);
    version->commit = read_varint(reader);
    if (version->holding == HOLDING_RECORD)
        version->bytes = read_sized(reader);
    if (version->holding > HOLDING_LARGE || version->older > OLDER_FOLLOWS ||
        version->bytes.size > BLOCK_RECORD_LIMIT)
        reader_fail(reader);
    return !reader->failed;
}

void write_run(struct buffer *buffer, const struct run *run)
{
    write_range(buffer, run->range);
    write_varint(buffer, run->since);
    for (size_t i = 0; i < run_count(run); i++)
        write_version(buffer, &run_versions(run)[i]);
}

bool read_run(struct reader *reader, struct run *run)
{
    struct block_version last = {.older = OLDER_UNKNOWN};
    struct block_version version;

    run->range = read_range(reader);
    run->since = read_varint(reader);
    run->versions.size = 0;
    while (reader->left > 0 && read_version(reader, &version)) {
        int order = run_count(run) > 0 ? key_compare(last.key, version.key) : -1;
        if (!range_has(run->range, version.key) || (last.older == OLDER_FOLLOWS ? order != 0 : order >= 0))
            return false;
        run_add(run, &version);
        last = version;
    }
    return !reader->failed && last.older != OLDER_FOLLOWS;
}
