/* What sessions share through the page cache, counted in round trips: on the stone's host, and on another. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/gauges.h"
#include "db/transaction/transaction.h"
#include "tests/support/objects.h"

enum {
    TEXT_SIZE = 450,
    BATCH = 1000,
    VIEWS = 1000
};

static gem_session *log_in(bool remote, const char *settings)
{
    if (remote)
        setenv("GEMPOOL_TEST_REMOTE", "1", true);
    test_stone_settings(settings);
    return test_login(GEM_SNAPSHOT);
}

static const struct gauges *gauges_of(pid_t pid)
{
    static struct gauges copy;

    ck_assert(gauges_read(pid, &copy));
    return &copy;
}

static const struct gauges *host_gauges(void)
{
    bool remote = getenv("GEMPOOL_TEST_REMOTE") != NULL;

    return gauges_of(remote ? test_home_pid(test_repository(), "stone") : test_stone_pid());
}

/* Since the last call. A host counts its own misses, and the master counts every fetch. */
static int64_t round_trips(void)
{
    static int64_t counted;
    int64_t before = counted;

    counted = host_gauges()->cache_misses;
    counted += gauges_of(test_stone_pid())->fetches;
    return counted - before;
}

static gem_object *publish_posts(const char *name, int count, int batch)
{
    gem_object *posts = test_publish(name, gem_new_dict());

    for (int i = 0; i < count; i++) {
        gem_object *post = test_box(i);
        gem_set(post, "text", gem_format("%*d", TEXT_SIZE, i));
        gem_set(posts, i, post);
        if ((i + 1) % batch == 0)
            test_commit();
    }
    test_commit();
    return posts;
}

static void scan(gem_object *posts, int64_t count, bool reverse)
{
    gem_cursor *each = gem_scan(posts);
    int64_t sum = 0;

    for (each = reverse ? gem_scan_reverse(each) : each; gem_next(each);)
        sum += gem_get_int(gem_as_object(gem_cursor_value(each)), "value");
    ck_assert_int_eq(sum, count * (count - 1) / 2);
    gem_abort();
}

/* The new stone's cache is empty. So is another host's, which follows one stone only. */
static void start_cold(void)
{
    test_kill_stone();
    gem_abort();
    round_trips();
}

START_TEST(a_new_session_is_warm_at_once)
{
    log_in(_i, "");
    gem_object *posts = publish_posts("posts", 2000, BATCH);

    start_cold();
    scan(posts, 2000, false);
    ck_assert_int_gt(round_trips(), 0);
    test_login(GEM_SNAPSHOT);
    scan(posts, 2000, false);
    ck_assert_int_eq(round_trips(), 0);
}
END_TEST

/* The reader is idle through a commit of 600 KB, one too large for the feed, and a hundred small ones. */
START_TEST(only_what_changed_is_read_again_after_large_commits_and_a_long_pause)
{
    static char filler[3000];
    gem_session *reader = log_in(_i, "");
    gem_object *posts = publish_posts("posts", 2000, BATCH);
    gem_object *notes = test_publish("notes", gem_new_dict());
    gem_object *changed = gem_get_object(posts, 1000);
    gem_session *writer = test_login(GEM_SNAPSHOT);

    publish_posts("apart", 200, BATCH);
    for (int round = 0; round < 3; round++) {
        gem_use(reader);
        scan(posts, 2000, false);
        gem_use(writer);
        for (int i = 0; i < (round == 1 ? 2000 : 200); i++) {
            gem_object *note = gem_new_object("Note");
            gem_set(note, "text", gem_bytes(filler, sizeof filler));
            gem_set(notes, i, note);
            if (round == 2 && i % 2 == 0)
                test_commit();
        }
        gem_set(changed, "round", round);
        test_commit();
        round_trips();
        gem_use(reader);
        gem_abort();
        scan(posts, 2000, false);
        ck_assert_int_eq(gem_get_int(changed, "round"), round);
        /* Another host drops the blocks that a commit too large for the feed wrote to: here, two or three. */
        ck_assert_int_le(round_trips(), _i == 1 && round == 1 ? 3 : 0);
    }
}
END_TEST

START_TEST(a_scan_reads_ahead_and_leaves_the_working_set_alone)
{
    log_in(_i / 2, "page-cache-size = 1M\n");
    gem_object *hot = publish_posts("hot", 500, BATCH);
    gem_object *cold = publish_posts("cold", 6000, BATCH);

    start_cold();
    scan(hot, 500, false);
    scan(hot, 500, false);
    round_trips();
    scan(cold, 6000, _i % 2);
    ck_assert_int_gt(host_gauges()->cache_evictions, 200);
    /* Its records fill some 450 blocks. */
    ck_assert_int_lt(round_trips(), 120);
    scan(hot, 500, false);
    ck_assert_int_eq(round_trips(), 0);
}
END_TEST

/* Keys in an order that looks nothing like a scan. */
static int scattered(int step)
{
    return step * 2293 % 6000;
}

START_TEST(scattered_lookups_in_a_full_cache_evict_little_and_a_popular_record_still_comes_in)
{
    log_in(false, "page-cache-size = 256K\n");
    gem_object *posts = publish_posts("posts", 6000, BATCH);
    int64_t evictions = host_gauges()->cache_evictions;

    round_trips();
    for (int i = 0; i < 2000; i++) {
        ck_assert_int_eq(gem_get_int(gem_get_object(posts, scattered(i)), "value"), scattered(i));
        gem_abort();
    }
    ck_assert_int_lt(2 * (host_gauges()->cache_evictions - evictions), round_trips());
    for (int i = 0; i < 300; i++) {
        round_trips();
        ck_assert_int_eq(gem_get_int(gem_get_object(posts, 17), "value"), 17);
        gem_abort();
    }
    ck_assert_int_eq(round_trips(), 0);
}
END_TEST

/* Of each three posts, the first is changed after the reader's view, and the second is removed. */
START_TEST(a_record_that_is_sent_in_place_of_a_block_is_the_one_that_the_view_sees)
{
    gem_session *reader = log_in(false, "page-cache-size = 64K\n");
    gem_object *posts = publish_posts("posts", 6000, BATCH);
    uint64_t id = gem_id(posts);

    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < 6000; i += 3) {
        gem_set(gem_get_object(gem_find(id), i), "value", -1);
        gem_remove(gem_find(id), i + 1);
    }
    test_commit();
    gem_use(reader);
    for (int i = 0; i < 600; i++)
        ck_assert_int_eq(gem_get_int(gem_get_object(posts, scattered(i)), "value"), scattered(i));
    gem_abort();
    for (int i = 0; i < 600; i++) {
        int key = scattered(i);
        if (key % 3 == 1)
            ck_assert(!gem_has(posts, key));
        else
            ck_assert_int_eq(gem_get_int(gem_get_object(posts, key), "value"), key % 3 == 0 ? -1 : key);
    }
}
END_TEST

START_TEST(a_large_value_bypasses_the_cache_and_a_session_keeps_it_within_its_bound)
{
    static char bytes[1 << 20];
    gem_session *session = log_in(false, "");

    for (int i = 0; i < 3; i++) {
        bytes[0] = (char)i;
        gem_set(gem_root(), i, gem_bytes(bytes, sizeof bytes));
    }
    test_commit();
    gem_set_option(GEM_OPTION_CACHE_SIZE, 5 << 19);
    for (int i = 0; i < 3; i++)
        ck_assert_int_eq(((const char *)gem_get_bytes(gem_root(), i).bytes)[0], i);
    ck_assert_int_le(host_gauges()->cache_used, (int64_t)4 * BLOCK_SIZE);
    ck_assert_uint_le(session->large->size, 5 << 19);
    gem_abort();
    round_trips();
    gem_get(gem_root(), 2);
    ck_assert_int_eq(round_trips(), 0);
    gem_get(gem_root(), 0);
    ck_assert_int_eq(round_trips(), 1);

    test_login(GEM_SNAPSHOT);
    bytes[0] = 9;
    gem_set(gem_root(), 0, gem_bytes(bytes, sizeof bytes));
    test_commit();
    gem_use(session);
    ck_assert_int_eq(((const char *)gem_get_bytes(gem_root(), 0).bytes)[0], 0);
    gem_abort();
    ck_assert_int_eq(((const char *)gem_get_bytes(gem_root(), 0).bytes)[0], 9);
}
END_TEST

START_TEST(a_string_that_is_read_again_and_again_is_in_memory_once)
{
    log_in(false, "");
    gem_object *posts = publish_posts("posts", 100, BATCH);
    const char *first = gem_get_string(gem_get_object(posts, 0), "text");

    gem_set_option(GEM_OPTION_SPACE_SIZE, 256 << 10);
    for (int i = 0; i < 5000; i++)
        gem_get(gem_get_object(posts, i % 100), "text");
    ck_assert_ptr_eq(gem_get_string(gem_get_object(posts, 0), "text"), first);
}
END_TEST

static struct key numbered(uint8_t subkey[9], uint64_t id, int number)
{
    subkey[0] = 2;
    store_u64(subkey + 1, (uint64_t)number ^ (uint64_t)1 << 63);
    return (struct key){id, subkey, 9};
}

/* Commit i makes i the dict's only key, so view i must find that and nothing else. */
START_TEST(a_thousand_views_each_read_their_own_commit)
{
    static struct view views[VIEWS];
    gem_session *reader = log_in(_i == 2, _i == 1 ? "page-cache-size = 8K\nhistory-memory = 64K\n" : "");
    gem_object *dict = test_publish("dict", gem_new_dict());
    struct range elements = {{gem_id(dict), (const uint8_t *)"\2", 1}, key_of(gem_id(dict) + 1)};
    uint8_t subkey[9];
    struct key found;
    uint64_t commit;

    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < VIEWS; i++) {
        gem_remove(dict, i - 1);
        gem_set(dict, i, i + 1);
        test_commit();
        view_init(&views[i], reader);
        ck_assert(view_take(&views[i]));
    }
    for (int step = 0; step < VIEWS; step++) {
        int i = step * 7 % VIEWS;
        ck_assert_int_eq(record_sum(view_seek(&views[i], elements, step % 2, &found)), i + 1);
        ck_assert_int_eq(key_compare(found, numbered(subkey, gem_id(dict), i)), 0);
        ck_assert_ptr_null(view_get(&views[i], numbered(subkey, gem_id(dict), i + 1), &commit));
        view_end(&views[i]);
    }
}
END_TEST

static gem_object *shared_posts;

static void scan_beside_others(int number)
{
    test_login(GEM_SNAPSHOT);
    scan(shared_posts, 300, number % 2);
}

/* There is one block, and each session's miss evicts the one that another has just been told of. */
START_TEST(reads_make_progress_when_every_block_is_gone_at_once)
{
    pid_t children[4];

    log_in(_i, "page-cache-size = 8K\n");
    shared_posts = publish_posts("posts", 300, BATCH);
    for (int i = 0; i < 4; i++)
        children[i] = test_fork(scan_beside_others, i);
    for (int i = 0; i < 4; i++)
        test_join(children[i]);
    ck_assert_int_gt(host_gauges()->cache_evictions, 20);
}
END_TEST

static uint64_t awaited_id;

static void read_before_and_after(int number)
{
    test_login(GEM_SNAPSHOT);

    gem_object *post = gem_find(awaited_id);
    ck_assert_int_eq(gem_get_int(post, "value"), number);
    gem_abort();
    ck_assert_int_eq(gem_get_int(post, "value"), -1);
}

/* The first commit changes the very record that the reader thread is on its way to. */
START_TEST(commits_go_on_while_a_miss_waits_for_the_disk)
{
    const char *options = getenv("ASAN_OPTIONS");
    const char *gate = test_format("%s/disk", test_folder());

    setenv("ASAN_OPTIONS", test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""), true);
    setenv("LD_PRELOAD", test_built("tests/system/flush_gate.so"), true);
    setenv("READ_GATE", gate, true);
    log_in(false, "store-cache-size = 1M\npage-cache-size = 64K\n");
    gem_object *changed = gem_get_object(publish_posts("posts", 300, BATCH), 100);
    gem_object *others = publish_posts("others", 4000, BATCH);
    awaited_id = gem_id(changed);

    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_set(changed, "value", -1);
    /* This takes the post out of both caches. */
    test_login(GEM_SNAPSHOT);
    scan(others, 4000, false);
    test_write_file(gate, "");
    pid_t reader = test_fork(read_before_and_after, 100);
    WAIT_UNTIL(access(test_format("%s.ran", gate), F_OK) == 0);
    gem_use(writer);
    test_commit();
    unlink(gate);
    test_join(reader);
}
END_TEST

/* The kernel has none of the file, so on most filesystems the reader threads really wait. */
START_TEST(reads_from_a_cold_disk_are_right_in_both_directions)
{
    log_in(false, "store-cache-size = 1M\npage-cache-size = 1M\n");
    gem_object *posts = publish_posts("posts", 6000, BATCH);
    int fd = open(test_format("%s/data/records.db", test_repository()->path), O_RDONLY);

    for (int reverse = 0; reverse < 2; reverse++) {
        ck_assert(fdatasync(fd) == 0 && posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
        scan(posts, 6000, reverse);
    }
    ck_assert(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
    for (int i = 0; i < 600; i++)
        ck_assert_int_eq(gem_get_int(gem_get_object(posts, scattered(i)), "value"), scattered(i));
    close(fd);
    ck_assert_int_eq(host_gauges()->fetches, 0);
    ck_assert_ptr_null(
        strstr(test_read_file(test_format("%s/log/stone.log", test_repository()->path)), "error"));
}
END_TEST

START_TEST(a_session_cannot_write_the_cache_and_can_do_without_it)
{
    gem_session *session = log_in(_i, "");
    gem_object *posts = publish_posts("posts", 300, BATCH);
    struct page_cache *cache = &session->link->cache;

    ck_assert_int_eq(mprotect(cache->header, BLOCK_SIZE, PROT_READ | PROT_WRITE), -1);
    page_cache_unmap(cache);
    gem_abort();
    round_trips();
    scan(posts, 300, false);
    ck_assert_int_gt(round_trips(), 0);
}
END_TEST

static bool is_in_memory(const struct block *block)
{
    unsigned char state[1];

    ck_assert_int_eq(mincore((void *)block, 1, state), 0);
    return (state[0] & 1) != 0;
}

START_TEST(an_idle_session_keeps_no_memory_of_a_stone_that_has_stopped)
{
    gem_session *idle = log_in(false, "");

    scan(publish_posts("posts", 300, BATCH), 300, false);
    ck_assert(is_in_memory(&idle->link->cache.blocks[8]));

    pid_t stone = test_stone_pid();
    kill(stone, SIGTERM);
    WAIT_UNTIL(!test_process_alive(stone));
    ck_assert(!is_in_memory(&idle->link->cache.blocks[8]));
}
END_TEST

START_TEST(a_key_too_long_for_a_block_is_still_read)
{
    log_in(false, "");
    gem_object *dict = gem_new_dict();
    gem_object *index = gem_new_index(dict, "long", "a, b");

    for (int i = 0; i < 20; i++) {
        gem_object *each = test_box(i);
        gem_set(each, "a", gem_format("%1000d", 0));
        gem_set(each, "b", gem_format("%1000d", 0));
        gem_set(dict, gem_format("%1000d", i), each);
    }
    test_publish("dict", dict);
    round_trips();
    scan(index, 20, false);
    scan(index, 20, true);
    ck_assert_int_gt(gauges_of(test_stone_pid())->fetches, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/page_cache");
    TCase *tests = test_case(suite, "page_cache");

    tcase_add_loop_test(tests, a_new_session_is_warm_at_once, 0, 2);
    tcase_add_loop_test(tests, only_what_changed_is_read_again_after_large_commits_and_a_long_pause, 0, 2);
    tcase_add_loop_test(tests, a_scan_reads_ahead_and_leaves_the_working_set_alone, 0, 3);
    tcase_add_test(tests, scattered_lookups_in_a_full_cache_evict_little_and_a_popular_record_still_comes_in);
    tcase_add_test(tests, a_record_that_is_sent_in_place_of_a_block_is_the_one_that_the_view_sees);
    tcase_add_test(tests, a_large_value_bypasses_the_cache_and_a_session_keeps_it_within_its_bound);
    tcase_add_test(tests, a_string_that_is_read_again_and_again_is_in_memory_once);
    tcase_add_loop_test(tests, a_thousand_views_each_read_their_own_commit, 0, 3);
    tcase_add_loop_test(tests, reads_make_progress_when_every_block_is_gone_at_once, 0, 2);
    tcase_add_test(tests, commits_go_on_while_a_miss_waits_for_the_disk);
    tcase_add_test(tests, reads_from_a_cold_disk_are_right_in_both_directions);
    tcase_add_loop_test(tests, a_session_cannot_write_the_cache_and_can_do_without_it, 0, 2);
    tcase_add_test(tests, an_idle_session_keeps_no_memory_of_a_stone_that_has_stopped);
    tcase_add_test(tests, a_key_too_long_for_a_block_is_still_read);
    return suite;
}
