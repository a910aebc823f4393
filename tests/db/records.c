/* records.db, used directly: bundles, shapes and packed pages hold what a plain map would, in less room. */
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/store/disk.h"
#include "db/store/repository.h"
#include "db/wire/keymap.h"
#include "tests/support/suite.h"
#include "tests/torture/chance.h"

enum {
    RUNS = 4,
    FIRST_OBJECT = 1 << 20,
    IDS_APART = 1 << 20
};

struct kept {
    struct keynode in_map;
    struct record *record;
    uint64_t commit;
};

static struct repository *repository; /* or NULL, while only the model is written */
static struct keymap model;
static struct keymap pending;
static struct buffer bytes;
static uint64_t newest;
static uint64_t run_lengths[RUNS];

static void open_repository(void)
{
    char *error = NULL;

    repository = repository_open(test_context(), test_format("%s/data", test_folder()),
                                 &(struct store_options){.cache_size = 1 << 20}, &error);
    ck_assert_msg(repository != NULL, "%s", error);
}

static void reopen(void)
{
    talloc_free(repository);
    open_repository();
}

static void set(struct keymap *map, struct key key, struct record *record)
{
    struct kept *kept = keymap_find(map, key);

    if (kept == NULL)
        kept = keymap_add(map, key, sizeof *kept);
    record_release(kept->record);
    kept->record = record;
    kept->commit = newest + 1;
}

static void release(void *item)
{
    record_release(((struct kept *)item)->record);
}

static void commit(void)
{
    struct buffer changes = {.owner = test_context()};

    for (struct kept *each = keymap_first(&pending); each != NULL; each = keymap_next(each)) {
        buffer_add(&changes, &(struct change){each->in_map.key, each->record, each->commit},
                   sizeof(struct change));
        set(&model, each->in_map.key, record_hold(each->record));
        if (each->record == NULL)
            keymap_delete(&model, keymap_find(&model, each->in_map.key));
    }
    newest++;
    if (repository != NULL) {
        store_begin(repository->store);
        store_write_records(repository->store, (const struct change *)changes.data, pending.count);
        repository_commit(repository, newest);
    }
    keymap_clear(&pending, release);
    talloc_free(changes.data);
}

static struct record *record_of(const gem_value *values, size_t count)
{
    bytes = (struct buffer){test_context(), bytes.data, 0, bytes.capacity};
    for (size_t i = 0; i < count; i++)
        write_value(&bytes, values[i]);
    return record_new(buffer_slice(&bytes));
}

static gem_value filler(size_t size)
{
    static const char zeros[20000];

    return gem_bytes(zeros, size);
}

/* An object whose names take about 70 bytes. */
static struct record *object(const char *class_name, int64_t number, size_t size)
{
    const gem_value values[] = {gem_int(1),
                                gem_string(class_name),
                                gem_string("a number of its own"),
                                gem_int(number),
                                gem_string("some bytes that fill it"),
                                filler(size),
                                gem_string("nothing at all"),
                                gem_nil()};

    return record_of(values, sizeof values / sizeof *values);
}

static struct key element_key(struct held_key *room, uint64_t id, uint64_t index)
{
    room->bytes[0] = 2;
    store_u64(room->bytes + 1, index);
    return (struct key){id, room->bytes, 1 + sizeof index};
}

/* Keys that are prefixes of one another, differ only far in, or are as long as keys can be. */
static struct key any_key(uint64_t *seed, struct held_key *room)
{
    size_t size = one_in(seed, 100)  ? SUBKEY_LIMIT - below(seed, 3)
                  : one_in(seed, 30) ? below(seed, 1200)
                                     : below(seed, 9);

    memset(room->bytes, 1, size);
    for (size_t i = size > 4 ? size - 4 : 0; i < size; i++)
        room->bytes[i] = (const uint8_t[]){0, 1, 0xff}[below(seed, 3)];
    return (struct key){1 + below(seed, 40) * 255, room->bytes, size};
}

/* Sizes gather around those at which a record is stored or read differently. */
static size_t any_size(uint64_t *seed)
{
    static const size_t edges[] = {450, 940, 2950, 4040, 15000};

    return one_in(seed, 12) ? edges[below(seed, 5)] + below(seed, 140) : below(seed, 60);
}

static struct record *any_record(uint64_t *seed)
{
    char name[16];
    gem_value number = gem_int((int64_t)roll(seed) >> below(seed, 64));
    const gem_value part[] = {gem_int(1 + 16 + 64), number, gem_string("Part"), gem_string("slot"),
                              filler(any_size(seed))};

    snprintf(name, sizeof name, "Class%zu", below(seed, one_in(seed, 2) ? 3 : 300));
    if (one_in(seed, 2))
        return object(name, number.integer, any_size(seed));
    /* One that is cut short is no object, but begins like one. */
    return record_of(part, below(seed, 6));
}

static void delete_some(uint64_t *seed)
{
    struct held_key room;
    struct key from =
        one_in(seed, 3)
            ? key_of(FIRST_OBJECT + below(seed, RUNS) * IDS_APART + below(seed, run_lengths[0] + 1))
            : any_key(seed, &room);
    struct kept *each = keymap_from(&model, from);

    for (size_t left = below(seed, 80); each != NULL && left > 0; left--, each = keymap_next(each))
        set(&pending, each->in_map.key, NULL);
}

static void commit_anything(uint64_t *seed)
{
    struct held_key room;

    for (size_t left = below(seed, one_in(seed, 4) ? 200 : 5); left > 0; left--) {
        struct key key = any_key(seed, &room);
        set(&pending, key, one_in(seed, 5) ? NULL : any_record(seed));
    }
    for (size_t run = below(seed, RUNS), left = below(seed, one_in(seed, 4) ? 300 : 5); left > 0; left--) {
        uint64_t id = FIRST_OBJECT + run * IDS_APART;
        uint64_t index = run_lengths[run]++;
        set(&pending, run == 1 ? element_key(&room, id, index) : key_of(id + index), any_record(seed));
    }
    if (one_in(seed, 4))
        delete_some(seed);
    commit();
}

/* Check notes every assertion that passes in a file, so these call it only to fail. */
static void expect(bool found, const struct store_item *item, const struct kept *kept)
{
    if (found != (kept != NULL))
        ck_abort_msg(found ? "a record too many" : "a record is missing");
    if (!found)
        return;

    struct reader value = reader_of(item->value);
    if (key_compare(key_of_stored(item->key), kept->in_map.key) != 0 || read_varint(&value) != kept->commit ||
        (item->large ? value.left > kept->record->size : value.left != kept->record->size) ||
        memcmp(value.at, kept->record->bytes, value.left) != 0)
        ck_abort_msg("a record of object %llu is wrong", (unsigned long long)kept->in_map.key.id);
}

struct walk {
    struct kept *next;
    bool reverse;
};

static bool visit_next(void *data, const struct store_item *item)
{
    struct walk *walk = data;

    expect(true, item, walk->next);
    walk->next = walk->reverse ? keymap_previous(walk->next) : keymap_next(walk->next);
    return true;
}

static void check_from(struct key key, bool reverse, size_t steps)
{
    struct store *store = repository->store;
    struct kept *kept = reverse ? keymap_before(&model, key) : keymap_from(&model, key);
    struct stored_key room;
    struct store_item item;

    store_read_begin(store);
    expect(store_find(store, TREE_RECORDS, stored_key_of(&room, key), &item), &item,
           keymap_find(&model, key));
    expect(store_seek(store, TREE_RECORDS, stored_key_of(&room, key), reverse, &item), &item, kept);
    for (; kept != NULL && steps > 0; steps--) {
        store_complete(store, TREE_RECORDS, &item);
        expect(!item.large, &item, kept);
        kept = reverse ? keymap_previous(kept) : keymap_next(kept);
        expect(store_step(store, TREE_RECORDS, reverse, &item), &item, kept);
    }
    store_read_end(store);
}

static void check_visit(struct key key, bool reverse)
{
    struct walk walk = {reverse ? keymap_before(&model, key) : keymap_from(&model, key), reverse};
    struct stored_key room;

    store_risk_begin();
    ck_assert(store_visit(repository->store, &(struct store_visit){.key = stored_key_of(&room, key),
                                                                   .reverse = reverse,
                                                                   .bytes = 4000,
                                                                   .visit = visit_next,
                                                                   .data = &walk}));
    ck_assert(store_risk_end() && walk.next == NULL);
}

static void check_all(uint64_t seed)
{
    struct held_key room;

    check_from(key_of(0), false, SIZE_MAX);
    check_from(KEY_END, true, SIZE_MAX);
    for (int i = 0; i < 300; i++)
        check_from(any_key(&seed, &room), i % 2 == 0, 3);
    for (struct kept *each = keymap_first(&model); each != NULL; each = keymap_next(each)) {
        if (one_in(&seed, 10))
            check_from(each->in_map.key, one_in(&seed, 2), 1);
    }
    check_visit(any_key(&seed, &room), false);
    check_visit(key_of(FIRST_OBJECT + 2 * IDS_APART + run_lengths[2] / 2), true);
}

/* The first pass of a compaction; or a later one, which shrinks the file. */
static void compact(bool shrinks)
{
    struct compaction place = {.tree = TREE_RECORDS, .shrinks = shrinks, .key.owner = test_context()};

    /* The checkpoint thread may hold up a step. */
    while (store_compact(repository->store, &place) != COMPACTION_STEPPED || place.key.size > 0)
        continue;
}

START_TEST(records_read_back_as_a_map_would_have_them)
{
    uint64_t seed = (uint64_t)_i;

    open_repository();
    check_all(seed);
    for (int round = 0; round < 12; round++) {
        for (int i = 0; i < round * 5 + 1; i++)
            commit_anything(&seed);
        if (round % 3 == 2)
            compact(round % 2 == 0);
        if (round % 4 == 3)
            reopen();
        check_all(seed);
    }
    for (struct kept *each = keymap_first(&model); each != NULL; each = keymap_next(each))
        set(&pending, each->in_map.key, NULL);
    commit();
    check_all(seed);
    talloc_free(repository);
}

struct cold_walk {
    struct walk walk;
    int file;
};

static bool visit_and_drop_pages(void *data, const struct store_item *item)
{
    struct cold_walk *cold = data;

    if (posix_fadvise(cold->file, 0, 0, POSIX_FADV_DONTNEED) != 0)
        ck_abort_msg("the kernel took no advice");
    return visit_next(&cold->walk, item);
}

/* On most filesystems a step then gives up at a page that is not cached, and starts again. */
START_TEST(a_visit_that_waits_for_the_disk_sees_each_record_once)
{
    bool reverse = _i % 2 == 1;
    struct stored_key room;

    open_repository();
    for (int64_t i = 0; i < 1000; i++)
        set(&pending, key_of(FIRST_OBJECT + (uint64_t)i), object("Box", i, i % 100 == 0 ? 15000 : 400));
    commit();
    reopen();

    struct cold_walk cold = {{reverse ? keymap_before(&model, KEY_END) : keymap_first(&model), reverse},
                             open(test_format("%s/data/records.db", test_folder()), O_RDONLY)};
    struct store_visit visit = {stored_key_of(&room, reverse ? KEY_END : key_of(0)), reverse,
                                _i < 2 ? 1 : 4000, visit_and_drop_pages, &cold};
    ck_assert_int_eq(fdatasync(cold.file), 0);
    store_risk_begin();
    ck_assert(store_visit(repository->store, &visit));
    ck_assert(store_risk_end() && cold.walk.next == NULL);
    close(cold.file);
    talloc_free(repository);
}

/* Returns the last commit that it was heard to make. */
static uint64_t commit_until_killed(uint64_t seed, uint64_t commits)
{
    uint64_t heard = 0;
    int pipe_ends[2];

    ck_assert_int_eq(pipe(pipe_ends), 0);

    pid_t writer = fork();
    if (writer == 0) {
        close(pipe_ends[0]);
        open_repository();
        do {
            if (newest % 8 == 7)
                compact(newest % 16 == 7);
            commit_anything(&seed);
        } while (write(pipe_ends[1], &newest, sizeof newest) == sizeof newest);
        _exit(1);
    }
    close(pipe_ends[1]);
    while (heard < newest + commits)
        ck_assert_int_eq(read(pipe_ends[0], &heard, sizeof heard), sizeof heard);
    usleep((unsigned)below(&seed, 5000));
    kill(writer, SIGKILL);
    waitpid(writer, NULL, 0);
    close(pipe_ends[0]);
    return heard;
}

START_TEST(invariant_2_a_kill_leaves_whole_commits_and_their_shapes)
{
    uint64_t seed = 100 + (uint64_t)_i;

    for (int round = 0; round < 12; round++) {
        uint64_t heard = commit_until_killed(seed, 1 + (uint64_t)round * 3);
        open_repository();

        struct repository *recovered = repository;
        ck_assert_uint_ge(recovered->recovered, heard);
        for (repository = NULL; newest < recovered->recovered;)
            commit_anything(&seed);
        repository = recovered;
        check_all(seed);
        TALLOC_FREE(repository);
    }
}

static int open_in(const char *folder, const char *name, int flags)
{
    int fd = open(test_format("%s/%s/%s", test_folder(), folder, name), flags, 0600);

    ck_assert_int_ge(fd, 0);
    return fd;
}

/* With a seed it copies a tree, and commits meanwhile. A page may then be read while it is being written. */
static void copy_file(const char *name, uint64_t *seed)
{
    int from = open_in("data", name, O_RDONLY);
    int to = open_in("copy", name, O_WRONLY | O_CREAT);
    off_t end = lseek(from, 0, SEEK_END);
    uint8_t page[DISK_PAGE_SIZE];
    ssize_t size;

    for (off_t at = 0; at < end && (size = pread(from, page, sizeof page, at)) > 0;) {
        if (seed != NULL && page_examine(page, (uint64_t)at / sizeof page) == PAGE_DAMAGED)
            continue;
        if (write(to, page, (size_t)size) != size)
            ck_abort_msg("cannot copy %s", name);
        at += size;
        if (seed != NULL && one_in(seed, 8))
            commit_anything(seed);
    }
    close(from);
    close(to);
}

/* A backup holds off `compact`, but not the packing of runs, which moves items from page to page. */
START_TEST(pages_copied_while_bundles_are_written_and_packed_recover_with_the_log)
{
    static const char *const trees[] = {TREE_FILES};
    uint64_t seed = 200 + (uint64_t)_i;
    char name[LOG_NAME_SIZE];
    uint32_t first, last;
    char *error = NULL;

    open_repository();
    for (int i = 0; i < 100; i++)
        commit_anything(&seed);
    reopen();

    int held = open_in("data", FILE_HELD, O_RDONLY);
    ck_assert(flock(held, LOCK_SH) == 0 && mkdir(test_format("%s/copy", test_folder()), 0700) == 0);
    for (size_t i = 0; i < TREE_COUNT; i++)
        copy_file(trees[i], &seed);
    ck_assert(log_span(repository->folder, &first, &last));
    while (first <= last)
        copy_file(log_name(name, first++), NULL);
    copy_file("format", NULL);
    close(held);
    talloc_free(repository);

    repository = repository_open(test_context(), test_format("%s/copy", test_folder()),
                                 &(struct store_options){.cache_size = 1 << 20, .restoring = true}, &error);
    ck_assert_msg(repository != NULL, "%s", error);
    ck_assert_uint_eq(repository->recovered, newest);
    check_all(seed);
    for (int i = 0; i < 30; i++)
        commit_anything(&seed);
    compact(true);
    check_all(seed);
    talloc_free(repository);
}

START_TEST(objects_of_more_shapes_than_are_kept_read_back)
{
    uint64_t id = FIRST_OBJECT;

    open_repository();
    for (int shape = 0; shape < 4300; shape++) {
        for (int i = 0; i < 9; i++)
            set(&pending, key_of(id++), object(test_format("Class%d", shape), i, 0));
        if (shape % 1000 == 299) {
            commit();
            reopen();
        }
    }
    check_all(0);
    talloc_free(repository);
}

START_TEST(a_record_whose_shape_is_lost_is_damaged)
{
    struct stored_key room;
    struct store_item item;

    open_repository();
    for (uint64_t i = 0; i < 20; i++)
        set(&pending, key_of(FIRST_OBJECT + i), object("Box", 0, 0));
    commit();
    store_begin(repository->store);
    store_delete(repository->store, TREE_META, (struct slice){(const uint8_t *)"shape\0\0\0\0\0\0\0\0", 13});
    store_commit(repository->store);
    reopen();
    check_from(key_of(FIRST_OBJECT), false, 1);

    store_risk_begin();
    store_read_begin(repository->store);
    ck_assert(
        !store_find(repository->store, TREE_RECORDS, stored_key_of(&room, key_of(FIRST_OBJECT + 19)), &item));
    store_read_end(repository->store);
    ck_assert(!store_risk_end());
    talloc_free(repository);
}

START_TEST(compaction_bundles_the_singles_of_format_1_and_takes_out_their_names)
{
    struct buffer value = {.owner = test_context()};
    struct stored_key room;

    open_repository();
    store_begin(repository->store);
    for (uint64_t id = FIRST_OBJECT; id < FIRST_OBJECT + 20000; id++) {
        struct record *record = object("Box", (int64_t)id, id % 1000 == 0 ? 2000 : 4);
        set(&model, key_of(id), record);
        value.size = 0;
        write_varint(&value, newest + 1);
        buffer_add(&value, record->bytes, record->size);
        store_put(repository->store, TREE_RECORDS, stored_key_of(&room, key_of(id)), buffer_slice(&value));
    }
    repository_commit(repository, ++newest);
    check_all(0);

    uint64_t before = store_size(repository->store);
    for (int pass = 0; pass < 3; pass++)
        compact(pass > 0);
    check_all(0);
    ck_assert_uint_lt(store_size(repository->store), before / 3);
    talloc_free(repository);
}

/* As when several gems make objects, a few to a commit, and add them to one collection. */
START_TEST(runs_in_the_middle_of_the_tree_take_little_more_than_their_values)
{
    static const size_t sizes[] = {20, 400};
    const size_t count = 4000000 / (sizes[_i] + 50);
    struct held_key room;

    open_repository();
    for (uint64_t i = 0; i < count; i++) {
        uint64_t id = FIRST_OBJECT + i % RUNS * IDS_APART + i / RUNS;
        set(&pending, key_of(id), object("Box", 1, sizes[_i]));
        set(&pending, element_key(&room, 300, i), record_of((gem_value[]){gem_int((int64_t)id)}, 1));
        if (i % 50 == 49 || i == count - 1)
            commit();
    }
    check_all(0);
    /* The values of an object and its element take 11 bytes more than that size, and their commits 4. */
    ck_assert_uint_lt(store_size(repository->store), count * (sizes[_i] + 15 + 10) * 13 / 10);
    talloc_free(repository);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("records");
    TCase *tests = test_case(suite, "records");

    tcase_add_loop_test(tests, records_read_back_as_a_map_would_have_them, 0, 3);
    tcase_add_loop_test(tests, a_visit_that_waits_for_the_disk_sees_each_record_once, 0, 3);
    tcase_add_loop_test(tests, invariant_2_a_kill_leaves_whole_commits_and_their_shapes, 0, 2);
    tcase_add_loop_test(tests, pages_copied_while_bundles_are_written_and_packed_recover_with_the_log, 0, 3);
    tcase_add_test(tests, objects_of_more_shapes_than_are_kept_read_back);
    tcase_add_test(tests, a_record_whose_shape_is_lost_is_damaged);
    tcase_add_test(tests, compaction_bundles_the_singles_of_format_1_and_takes_out_their_names);
    tcase_add_loop_test(tests, runs_in_the_middle_of_the_tree_take_little_more_than_their_values, 0, 2);
    return suite;
}
