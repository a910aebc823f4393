/* The page cache with no stone: its writer and its readers against a model, and a host that follows a feed.
 */
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "db/cluster/host_cache.h"
#include "db/core/gauges.h"
#include "db/stone/memory.h"
#include "tests/support/objects.h"

enum {
    KEYS = 3000,
    KEYS_PER_ID = 60,
    STEPS = 12000,
    RECENT = 30 /* commits */
};

/* What one commit did to a key. */
struct change {
    uint64_t commit;
    int size; /* -1 deletes */
    const struct change *older;
};

static struct {
    struct key keys[KEYS]; /* in order */
    const struct change *newest[KEYS];
    uint64_t commit;
    uint64_t last_deletion;
} model;

static struct cache *cache;
static struct run run;
static uint64_t seed;
static uint8_t noise[2 * BLOCK_SIZE];

static int roll(int limit)
{
    return (int)test_random(&seed, (uint32_t)limit);
}

/* Objects alone and far apart, and collections whose subkeys share a start that is short, long or too long.
 */
static void begin(uint64_t cache_size)
{
    static const size_t shared[] = {0, 1, 11, 40, 1000, SUBKEY_LIMIT - 1};
    uint64_t id = 1;

    for (int group = 0; group < KEYS / KEYS_PER_ID; group++) {
        size_t start = group == 7 ? shared[5] : shared[group % 5];
        id += 1 + (group % 9 == 0 ? 100000 : 0);
        for (int i = 0; i < KEYS_PER_ID; i++) {
            uint8_t *subkey = talloc_zero_size(test_context(), start + 1);
            subkey[start] = (uint8_t)(i * 4);
            model.keys[group * KEYS_PER_ID + i] =
                start == 0 ? key_of(id++) : (struct key){id, subkey, start + 1};
        }
    }
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (uint8_t)roll(256);
    run.versions.owner = test_context();
    cache = cache_new(test_context(), cache_size);
    ck_assert_ptr_nonnull(cache);
}

static struct slice bytes_of(int index, uint64_t commit, int size)
{
    return (struct slice){noise + ((uint64_t)index * 31 + commit) % BLOCK_SIZE, (size_t)size};
}

static struct block_version version_at(int index, const struct change *change)
{
    struct slice bytes = bytes_of(index, change->commit, change->size);

    return version_of(model.keys[index], change->commit, change->size >= 0 ? &bytes : NULL);
}

static struct block_version change_model(int index, int size)
{
    struct change *change = talloc(test_context(), struct change);

    *change = (struct change){model.commit, size, model.newest[index]};
    model.newest[index] = change;
    if (size < 0)
        model.last_deletion = model.commit;
    return version_at(index, change);
}

static void write_key_of(int index, int size)
{
    struct block_version version = change_model(index, size);

    cache_write(cache, &version);
}

static void commit_at_random(void)
{
    static const int sizes[] = {30, 30, 30, 500, 500, 3200};
    int index = roll(4) == 0 ? 100 : roll(KEYS);
    bool deletes = roll(4) == 0;

    model.commit++;
    for (int left = roll(10) == 0 ? roll(80) : 0; left >= 0 && index < KEYS; left--, index += roll(3))
        write_key_of(index, deletes ? -1 : roll(sizes[roll(6)]));
    cache_publish(cache, model.commit);
}

/* The newest records from one key up to another, as the stone would give them. */
static void make_run(int from, int to)
{
    run.range = (struct range){from > 0 ? model.keys[from] : key_of(0), to < KEYS ? model.keys[to] : KEY_END};
    run.since = model.last_deletion;
    run.versions.size = 0;
    for (int index = from > 0 ? from : 0; index < to && index < KEYS; index++) {
        if (model.newest[index] != NULL && model.newest[index]->size >= 0) {
            struct block_version version = version_at(index, model.newest[index]);
            run_add(&run, &version);
        }
    }
}

static void fill_around(int index)
{
    make_run(index - roll(40), index + 1 + roll(100));
    cache_fill(cache, &(struct miss){.key = model.keys[index]}, &run);
}

static const struct change *seen_by(int index, uint64_t view)
{
    const struct change *change = model.newest[index];

    while (change != NULL && change->commit > view)
        change = change->older;
    return change;
}

static bool is_present(int index, uint64_t view)
{
    return seen_by(index, view) != NULL && seen_by(index, view)->size >= 0;
}

/* Check's assertions write to a file each time that they pass, which is too slow here. */
#define EXPECT(condition)                                                                                    \
    ((condition) ? (void)0 : ck_abort_msg("%s, at commit %lu", #condition, model.commit))

static void expect_record(int index, uint64_t view, const struct sighting *sighting)
{
    EXPECT(is_present(index, view));

    struct block_version expected = version_at(index, seen_by(index, view));
    EXPECT(sighting->commit == expected.commit && sighting->large == (expected.holding == HOLDING_LARGE));
    EXPECT(sighting->bytes.size == expected.bytes.size);
    EXPECT(expected.bytes.size == 0 ||
           memcmp(sighting->bytes.data, expected.bytes.data, expected.bytes.size) == 0);
}

static struct cache_hints hints;
static struct cache_reader reader = {.hints = &hints};
static struct sighting sighting;

static enum cache_answer check_get(int index, uint64_t view)
{
    reader.view = view;

    enum cache_answer answer = page_cache_get(cache_shared(cache), &reader, model.keys[index], &sighting);
    if (answer == CACHE_FOUND)
        expect_record(index, view, &sighting);
    if (answer == CACHE_NONE) {
        EXPECT(!is_present(index, view) && sighting.commit <= view);
        EXPECT(!is_present(index, sighting.commit));
    }
    EXPECT(answer != CACHE_TOO_YOUNG || view < model.commit);
    return answer;
}

static enum cache_answer check_seek(int from, int to, bool reverse, uint64_t view)
{
    struct range range = {model.keys[from], model.keys[to]};
    struct held_key position;
    enum cache_answer answer;
    int first = reverse ? to - 1 : from;

    reader.view = view;
    while ((answer = page_cache_first(cache_shared(cache), &reader, range, reverse, &sighting)) ==
           CACHE_FURTHER)
        *(reverse ? &range.to : &range.from) = key_hold(&position, sighting.key);
    while (first >= from && first < to && !is_present(first, view))
        first += reverse ? -1 : 1;
    EXPECT(answer != CACHE_NONE || first < from || first == to);
    if (answer == CACHE_FOUND) {
        EXPECT(first >= from && first < to && key_compare(sighting.key, model.keys[first]) == 0);
        expect_record(first, view, &sighting);
    }
    return answer;
}

/* Returns how many records the run had. */
static size_t check_run(int from, int to, bool reverse, uint64_t view)
{
    static struct cache_run copied;
    int step = reverse ? -1 : 1;
    int at = reverse ? to - 1 : from;

    while (model.keys[reverse ? from : to].id != model.keys[reverse ? to : from].id)
        *(reverse ? &from : &to) -= step;
    if (from >= to)
        return 0;
    reader.view = view;
    page_cache_run(cache_shared(cache), &reader, (struct range){model.keys[from], model.keys[to]}, reverse,
                   1 + (size_t)roll(80), &copied);
    for (const struct run_entry *each = copied.entries; each < copied.entries + copied.count;
         each++, at += step) {
        const uint8_t *bytes = copied.bytes + each->offset;
        while (at >= from && at < to && !is_present(at, view))
            at += step;
        EXPECT(at >= from && at < to && bytes[each->key_size] == 0);
        EXPECT(key_compare((struct key){model.keys[from].id, bytes, each->key_size}, model.keys[at]) == 0);

        struct block_version expected = version_at(at, seen_by(at, view));
        EXPECT(expected.holding == HOLDING_RECORD && each->size == expected.bytes.size);
        EXPECT(each->size == 0 || memcmp(bytes + each->key_size + 1, expected.bytes.data, each->size) == 0);
    }
    return copied.count;
}

static uint64_t some_view(void)
{
    uint64_t age = (uint64_t)(roll(10) == 0 ? roll(STEPS) : roll(RECENT));

    return age < model.commit ? model.commit - age : 0;
}

START_TEST(whatever_the_cache_answers_is_what_the_view_sees)
{
    static const uint64_t blocks[] = {1, 3, 40, 2000};
    int answers[CACHE_TOO_YOUNG + 1] = {0};
    int long_runs = 0;

    seed = (uint64_t)_i;
    begin(blocks[_i] * BLOCK_SIZE);
    for (int step = 0; step < STEPS; step++) {
        int index = roll(KEYS - 1);
        int end = index + 1 + roll(KEYS - 1 - index < 200 ? KEYS - 1 - index : 200);
        commit_at_random();
        if (roll(20) == 0)
            cache_tidy(cache, some_view());
        if (roll(300) == 0)
            cache_forget(cache, (struct range){model.keys[index], model.keys[end]});
        reader.tag = (uint8_t)(1 + roll(3));
        if (check_get(index, model.commit) == CACHE_MISSING)
            fill_around(index);
        answers[check_get(index, some_view())]++;
        answers[check_get(100, some_view())]++;
        answers[check_seek(index, end, roll(2) == 0, some_view())]++;
        answers[check_get(index + 1, some_view())]++;
        long_runs += check_run(index, end, roll(2) == 0, some_view()) > 1;
        cache_audit(cache);
    }
    ck_assert_int_gt(long_runs, 10);
    ck_assert_int_gt(answers[CACHE_FOUND], 300);
    ck_assert_int_gt(answers[CACHE_NONE], 100);
    ck_assert_int_gt(answers[CACHE_TOO_YOUNG], 300);
    ck_assert_int_gt(answers[CACHE_MISSING], 0);
    ck_assert_int_le(gauges->cache_used, gauges->cache_size);
    ck_assert(_i < 3 ? gauges->cache_evictions > 1000 : cache_shared(cache)->header->branch_count > 1);
}
END_TEST

static void tidy_all(void)
{
    cache_publish(cache, model.commit);
    while (cache_tidy(cache, model.commit))
        continue;
}

static void write_numbered(uint64_t id, int size)
{
    struct slice bytes = {noise, (size_t)size};
    struct block_version version = version_of(key_of(id), model.commit, size >= 0 ? &bytes : NULL);

    cache_write(cache, &version);
}

/* Records are added in order or not, all rewritten, and all deleted. */
START_TEST(blocks_stay_full_and_go_when_they_are_empty)
{
    enum {
        COUNT = 10007,
        SIZE = 450
    };

    begin(64 << 20);
    make_run(0, KEYS);
    cache_fill(cache, &(struct miss){.key = key_of(1)}, &run);
    for (int pass = 0; pass < 3; pass++) {
        for (uint64_t i = 0; i < COUNT; i++) {
            model.commit += i % 100 == 0;
            write_numbered(_i == 0 ? i : i * 7919 % COUNT, pass < 2 ? SIZE : -1);
            if (i % 100 == 99)
                tidy_all();
        }
        tidy_all();
        if (pass < 2)
            ck_assert_int_lt(gauges->cache_used, (int64_t)COUNT * SIZE *
                                                     (_i == 0 && pass == 0 ? 110
                                                      : _i == 0            ? 135
                                                                           : 150) /
                                                     100);
    }
    ck_assert_int_le(gauges->cache_used, (int64_t)8 * BLOCK_SIZE);
    ck_assert_int_eq(gauges->cache_evictions, 0);
}
END_TEST

enum {
    RACED_KEYS = 200,
    RACED_FINDS = 200000
};

static atomic_int finds;

static int raced_size(uint64_t commit)
{
    return (int)(commit * 37 % 700);
}

/* Commit c writes key c % RACED_KEYS, so the reader knows without the model what its view must see. */
static void *read_beside_writer(void *data)
{
    const struct page_cache *shared = cache_shared(cache);
    uint64_t own_seed = 5;

    (void)data;
    while (finds < RACED_FINDS) {
        reader.view = atomic_load(&shared->header->newest);

        uint64_t commit = reader.view - test_random(&own_seed, RACED_KEYS);
        int index = (int)(commit % RACED_KEYS);
        struct slice expected = bytes_of(index, commit, raced_size(commit));
        enum cache_answer answer =
            commit % 2 == 0 ? page_cache_get(shared, &reader, model.keys[index], &sighting)
                            : page_cache_first(shared, &reader, (struct range){model.keys[index], KEY_END},
                                               false, &sighting);
        if (answer == CACHE_NONE || answer == CACHE_FURTHER ||
            (answer == CACHE_FOUND && (sighting.commit != commit || sighting.bytes.size != expected.size ||
                                       memcmp(sighting.bytes.data, expected.data, expected.size) != 0)))
            finds = RACED_FINDS * 2;
        finds += answer == CACHE_FOUND;
    }
    return NULL;
}

static void write_next_raced(void)
{
    model.commit++;
    write_key_of((int)(model.commit % RACED_KEYS), raced_size(model.commit));
    cache_publish(cache, model.commit);
}

START_TEST(a_reader_beside_the_writer_never_sees_half_a_change)
{
    pthread_t thread;

    begin((uint64_t)8 * BLOCK_SIZE);
    for (int i = 0; i < RACED_KEYS; i++)
        write_next_raced();
    ck_assert_int_eq(pthread_create(&thread, NULL, read_beside_writer, NULL), 0);
    while (finds < RACED_FINDS || gauges->cache_evictions == 0) {
        write_next_raced();
        cache_tidy(cache, model.commit - 3);
        if (model.commit % 8 == 0)
            fill_around(roll(RACED_KEYS));
    }
    pthread_join(thread, NULL);
    ck_assert_msg(finds == RACED_FINDS, "the reader was given a wrong answer");
}
END_TEST

/* The copy is on the heap, where a sanitizer sees a read past its end. */
START_TEST(reading_a_block_of_nonsense_stays_inside_it)
{
    struct block *block = talloc(test_context(), struct block);
    const uint8_t *end = (const uint8_t *)(block + 1);
    struct block_version version;
    struct open_block open;
    bool exact;
    int found = 0;

    begin(BLOCK_SIZE);
    for (model.commit = 1; model.commit < KEYS_PER_ID * 4; model.commit++) {
        if (model.commit == KEYS_PER_ID)
            fill_around(KEYS_PER_ID);
        write_key_of(KEYS_PER_ID + roll(KEYS_PER_ID), roll(30));
    }
    for (int round = 0; round < 30000; round++) {
        if (round % 50 == 0)
            memcpy(block, cache_shared(cache)->blocks, sizeof *block);
        for (int i = 0; i < 20; i++)
            ((uint8_t *)block)[roll(50) == 0 ? roll(300) : BLOCK_SIZE - 1 - roll(5000)] = (uint8_t)roll(256);
        block_open(&open, block);
        EXPECT((const uint8_t *)(open.slots + open.count) <= end &&
               open.range.to.sub + open.range.to.size <= end);

        size_t slot = block_search(&open, model.keys[KEYS_PER_ID + roll(KEYS_PER_ID)], &exact);
        if (slot < open.count && block_version_at(&open, slot, some_view(), &version)) {
            EXPECT(version.key.sub + version.key.size <= end && version.bytes.size <= BLOCK_RECORD_LIMIT);
            EXPECT(version.bytes.size == 0 || version.bytes.data + version.bytes.size <= end);
            found++;
        }
    }
    ck_assert_int_gt(found, 1000);
}
END_TEST

/* A message that is on its way from the master, on one of several connections. */
struct parcel {
    struct buffer feed;
    struct buffer run;
    struct miss miss;
};

static void post(struct parcel *parcel, const struct feed *feed, const struct host_cache *host)
{
    struct slice changes;
    uint64_t position = feed_end(&host->feed);
    int index = roll(KEYS / 10);

    *parcel =
        (struct parcel){{.owner = test_context()}, {.owner = test_context()}, {.key = model.keys[index]}};
    write_varint(&parcel->feed, feed_since(feed, position, &changes) ? position : feed_end(feed));
    write_varint(&parcel->feed, model.commit);
    write_varint(&parcel->feed, model.commit - 1);
    buffer_add(&parcel->feed, changes.data, changes.size);
    make_run(index - roll(20), index + 1 + roll(40));
    write_varint(&parcel->run, feed_end(feed));
    write_run(&parcel->run, &run);
}

static void deliver(struct parcel *parcel, struct host_cache *host)
{
    EXPECT(host_cache_take_feed(host, reader_of(buffer_slice(&parcel->feed))));
    EXPECT(host_cache_take_run(host, &parcel->miss, reader_of(buffer_slice(&parcel->run))));
    talloc_free(parcel->feed.data);
    talloc_free(parcel->run.data);
    *parcel = (struct parcel){0};
}

/* Some commits are told only as a range, and now and then the host misses part of the feed altogether. */
START_TEST(a_host_stays_right_whatever_order_its_connections_bring_things_in)
{
    struct feed feed = {{.owner = test_context()}, 1, 20000};
    struct parcel parcels[4] = {0};
    int answers[CACHE_TOO_YOUNG + 1] = {0};

    begin(BLOCK_SIZE);

    struct host_cache *host = host_cache_new(test_context(), (uint64_t)6 * BLOCK_SIZE, 1);
    cache = host->cache;
    for (int step = 0; step < STEPS; step++) {
        int index = roll(KEYS / 10);
        model.commit++;

        struct block_version version = change_model(index, roll(4) == 0 ? -1 : roll(200));
        if (roll(30) == 0)
            feed_add_range(&feed, (struct range){model.keys[index], model.keys[index + 1 + roll(5)]});
        else
            feed_add_version(&feed, &version);
        feed_trim(&feed);
        if (step % 2000 > 1500)
            continue;

        struct parcel *parcel = &parcels[roll(4)];
        if (parcel->feed.size > 0)
            deliver(parcel, host);
        else
            post(parcel, &feed, host);
        for (int i = 0; i < 10; i++)
            answers[check_get(roll(KEYS / 10), cache_shared(cache)->header->newest)]++;
    }
    ck_assert(answers[CACHE_FOUND] > 10000 && answers[CACHE_NONE] > 1000 && answers[CACHE_MISSING] > 0);
}
END_TEST

static void write_limit(const char *group, const char *name, const char *text)
{
    char *folder = test_format("%s/%s", test_folder(), group);

    ck_assert_int_eq(TEST_RUN("mkdir", "-p", folder).status, 0);
    test_write_file(test_format("%s/%s", folder, name), text);
}

static uint64_t limit_with(const char *groups)
{
    char *list = test_format("%s/list", test_folder());

    test_write_file(list, groups);
    return memory_limit_of_groups(list, test_folder());
}

START_TEST(the_default_size_goes_by_the_tightest_control_group)
{
    write_limit("system.slice/app.service", "memory.max", "max\n");
    ck_assert_uint_eq(limit_with("0::/system.slice/app.service\n"), UINT64_MAX);
    write_limit("system.slice", "memory.max", "900\n");
    ck_assert_uint_eq(limit_with("0::/system.slice/app.service\n"), 900);
    write_limit("system.slice/app.service", "memory.high", "800\n");
    ck_assert_uint_eq(limit_with("0::/system.slice/app.service\n"), 800);

    /* In a container, the group that is listed may not be there, and the root is the container's own. */
    write_limit(".", "memory.max", "700\n");
    ck_assert_uint_eq(limit_with("0::/\n"), 700);
    write_limit("memory", "memory.limit_in_bytes", "600\n");
    ck_assert_uint_eq(limit_with("5:cpu,cpuacct:/docker/1f\n4:memory:/docker/1f\n"), 600);

    ck_assert_ptr_nonnull(cache_new(test_context(), 0));
    ck_assert_uint_eq(gauges->cache_size, memory_limit() / 4 / BLOCK_SIZE * BLOCK_SIZE);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/blocks");
    TCase *tests = test_case(suite, "blocks");

    tcase_add_loop_test(tests, whatever_the_cache_answers_is_what_the_view_sees, 0, 4);
    tcase_add_loop_test(tests, blocks_stay_full_and_go_when_they_are_empty, 0, 2);
    tcase_add_test(tests, a_reader_beside_the_writer_never_sees_half_a_change);
    tcase_add_test(tests, reading_a_block_of_nonsense_stays_inside_it);
    tcase_add_test(tests, a_host_stays_right_whatever_order_its_connections_bring_things_in);
    tcase_add_test(tests, the_default_size_goes_by_the_tightest_control_group);
    return suite;
}
