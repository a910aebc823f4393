/* A gem that is frozen or killed in the middle of reading a block of the page cache (invariant 8). */
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/gauges.h"
#include "db/wire/block.h"
#include "tests/support/objects.h"
#include "tests/system/site.h"

enum {
    BLOCKS = 4,
    POSTS = 400,
    READ_FROM = 100,
    READ_COUNT = 20,
    TEXT_SIZE = 450
};

static gem_object *posts[POSTS];

static char *query(const char *path)
{
    return test_format("GET %s?blocks=%d&first=%lu&count=%d", path, BLOCKS, gem_id(posts[READ_FROM]),
                       READ_COUNT);
}

static char letter_of(int post)
{
    return (char)('!' + post % 89);
}

/* For each post, the application adds up its value and the letters of its text. */
static char *values_plus(int added)
{
    char *text = test_format("%s", "");

    for (int i = READ_FROM; i < READ_FROM + READ_COUNT; i++)
        text = talloc_asprintf_append(text, "%c%d", i == READ_FROM ? '[' : ',',
                                      i + added + letter_of(i) * TEXT_SIZE);
    return talloc_asprintf_append(text, "]");
}

static bool is_stopped(pid_t pid)
{
    return strstr(test_read_file(test_format("/proc/%d/stat", pid)), ") T ") != NULL;
}

static int64_t evictions(void)
{
    static struct gauges copy;

    ck_assert(gauges_read(test_stone_pid(), &copy));
    ck_assert_int_le(copy.cache_used, (int64_t)BLOCKS * BLOCK_SIZE);
    return copy.cache_evictions;
}

/* Returns the frozen request's connection, once the posts that it reads have changed and every block has been
 * reused. */
static int freeze_and_reuse_blocks(void)
{
    test_stone_settings(test_format("page-cache-size = %d\n", BLOCKS * BLOCK_SIZE));
    site_serve(test_repository(), test_built("tests/system/.libs/freezer.so"), 1, SETTINGS("maintenance=no"));
    test_login(GEM_SNAPSHOT);

    gem_object *all = gem_new_array();
    char text[TEXT_SIZE];
    for (int i = 0; i < POSTS; i++) {
        posts[i] = test_box(i);
        gem_set(posts[i], "text", gem_string_sized(memset(text, letter_of(i), sizeof text), sizeof text));
        gem_set(all, i, posts[i]);
    }
    test_publish("posts", all);

    int frozen = site_send(0, query("/freeze"));
    WAIT_UNTIL(is_stopped(site_gem_pid(0)));

    int64_t before = evictions();
    for (int i = READ_FROM; i < READ_FROM + READ_COUNT; i++)
        gem_set(posts[i], "value", i + POSTS);
    test_commit();
    /* Many views read each of these blocks, so they displace even the blocks that the cache had chosen to
     * keep. */
    for (int i = READ_FROM + READ_COUNT; i < POSTS; i++) {
        ck_assert_int_eq(gem_get_int(posts[i], "value"), i);
        gem_abort();
    }
    ck_assert_int_gt(evictions() - before, 4 * BLOCKS);
    return frozen;
}

START_TEST(a_frozen_gem_stalls_nobody_and_takes_no_reused_block_for_data)
{
    int frozen = freeze_and_reuse_blocks();

    kill(site_gem_pid(0), SIGCONT);
    ASSERT_CONTAINS(peer_read(frozen).text, values_plus(0));
    ASSERT_CONTAINS(site_ask(0, query("/list")), values_plus(POSTS));
}
END_TEST

START_TEST(a_gem_killed_in_a_block_leaves_nothing_behind)
{
    close(freeze_and_reuse_blocks());

    pid_t stone = test_stone_pid();
    kill(site_gem_pid(0), SIGKILL);
    ASSERT_CONTAINS(site_ask(0, query("/list")), values_plus(POSTS));
    ck_assert_int_eq(test_stone_pid(), stone);
}
END_TEST

/* The command runs the stone that is beside it, so it is copied to a folder that stands in for the build. */
static void use_mutant_stone(const char *name)
{
    char *folder = test_format("%s/mutant", test_folder());
    const char *script =
        "mkdir \"$1\" && ln -s \"$0\"/* \"$1\" && cp --remove-destination \"$0/gempool\" \"$1\" && "
        "ln -sf \"$0/tests/torture/mutant-stone\" \"$1/gempool-stone\"";

    test_succeeded(TEST_RUN("sh", "-c", script, test_built("."), folder), "making the mutant's folder");
    setenv("GEMPOOL_BUILD", folder, true);
    setenv("TORTURE_MUTANT", name, true);
}

START_TEST(a_stone_that_reuses_a_block_unannounced_is_caught)
{
    use_mutant_stone("reused-block");

    int frozen = freeze_and_reuse_blocks();
    kill(site_gem_pid(0), SIGCONT);

    const char *reply = peer_read(frozen).text;
    ASSERT_CONTAINS(reply, "Status: ");
    ck_assert_msg(strstr(reply, values_plus(0)) == NULL, "the mutant gave the right answer");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("system/frozen_reader");
    TCase *tests = test_case(suite, "frozen_reader");

    /* With larger pages, half a block cannot be protected. */
    if (sysconf(_SC_PAGESIZE) <= BLOCK_SIZE / 2) {
        tcase_add_test(tests, a_frozen_gem_stalls_nobody_and_takes_no_reused_block_for_data);
        tcase_add_test(tests, a_gem_killed_in_a_block_leaves_nothing_behind);
        tcase_add_test(tests, a_stone_that_reuses_a_block_unannounced_is_caught);
    }
    return suite;
}
