/* The stone and its store: what is kept on disk, what is refused, and what a bad client can do. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/home.h"
#include "db/session/probe.h"
#include "db/store/repository.h"
#include "db/transaction/transaction.h"
#include "db/wire/continuations.h"
#include "tests/support/objects.h"

static char *data_file(const char *name)
{
    return test_format("%s/data/%s", test_repository()->path, name);
}

static off_t size_of(const char *path)
{
    struct stat status;

    ck_assert_int_eq(stat(path, &status), 0);
    return status.st_size;
}

/* Ends the stone so that nothing replaces it. */
static void end_stone(gem_session *session, int signal_number)
{
    pid_t stone = test_stone_pid();
    pid_t supervisor = test_home_pid(test_repository(), "supervisor");

    kill(supervisor, SIGSTOP);
    kill(stone, signal_number);
    WAIT_UNTIL(!test_process_alive(stone));
    kill(supervisor, SIGKILL);
    WAIT_UNTIL(!test_process_alive(supervisor));
    gem_logout(session);
}

MISUSE(log_in, test_login(GEM_SNAPSHOT))

START_TEST(a_newer_format_is_refused_and_left_untouched)
{
    gem_session *session = test_login(GEM_SNAPSHOT);
    gem_object *box = test_publish("box", test_box(5));

    end_stone(session, SIGKILL);
    ck_assert_str_eq(test_read_file(data_file("format")), "gempool repository format 2\n");
    test_write_file(data_file("format"), "gempool repository format 3\n");
    const char *sums = TEST_RUN("sh", "-c", "cksum \"$0\"/*", data_file("")).out;
    test_raises(log_in, NULL, GEM_REPOSITORY_ERROR, "has format 3, and this gempool reads up to format 2");
    ck_assert_str_eq(TEST_RUN("sh", "-c", "cksum \"$0\"/*", data_file("")).out, sums);

    unlink(data_file("format"));
    test_raises(log_in, NULL, GEM_REPOSITORY_ERROR, "format is missing");
    test_write_file(data_file("format"), "gempool repository format 2\n");
    test_login(GEM_SNAPSHOT);
    ck_assert_int_eq(gem_get_int(box, "value"), 5);
}

START_TEST(a_missing_tree_is_not_taken_for_an_empty_repository)
{
    gem_session *session = test_login(GEM_SNAPSHOT);

    test_publish("box", test_box(5));
    end_stone(session, SIGTERM);
    unlink(data_file("records.db"));
    test_raises(log_in, NULL, GEM_REPOSITORY_ERROR, "records.db");
}

START_TEST(invariant_2_a_damaged_log_does_not_lose_commits_silently)
{
    gem_session *session = test_login(GEM_SNAPSHOT);
    static char log[1 << 20];

    for (int i = 0; i < 20; i++) {
        gem_set(gem_root(), i, i == 10 ? "the marked one" : "another");
        test_commit();
    }
    end_stone(session, SIGKILL);

    int fd = open(data_file("log.0000000001"), O_RDWR);
    ck_assert_int_eq(read(fd, log, sizeof log), sizeof log);
    const char *marked = memmem(log, sizeof log, "the marked one", 14);
    ck_assert_ptr_nonnull(marked);
    ck_assert_int_eq(pwrite(fd, "T", 1, marked - log), 1);
    close(fd);
    test_raises(log_in, NULL, GEM_REPOSITORY_ERROR, "commit 20 was on disk, but only those up to 10");
}

START_TEST(checkpoints_remove_old_log_files)
{
    static char filler[1 << 20];

    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < 40; i++) {
        filler[0] = (char)i;
        gem_set(gem_root(), "filler", gem_bytes(filler, sizeof filler));
        test_commit();
    }
    /* A checkpoint is due at 32 MB of log, and a file holds 8. How many more go depends on when it comes. */
    for (int file = 1; file <= 3; file++)
        WAIT_UNTIL(access(data_file(test_format("log.%010d", file)), F_OK) != 0);
    test_kill_stone();
    gem_abort();
    ck_assert_int_eq(((const char *)gem_get_bytes(gem_root(), "filler").bytes)[0], 39);
}

/* How many versions the history tree holds. The stone must have been ended. */
static int count_history(void)
{
    char *error = NULL;
    struct repository *repository = repository_open(test_context(), data_file(""),
                                                    &(struct store_options){.cache_size = 1 << 20}, &error);
    struct store_item item;
    int count = 0;

    ck_assert_msg(repository != NULL, "%s", error);
    store_read_begin(repository->store);
    while (store_step(repository->store, TREE_HISTORY, false, &item))
        count++;
    store_read_end(repository->store);
    talloc_free(repository);
    return count;
}

enum {
    KEYS = 200,
    ROUNDS = 30
};

static void rewrite_all(int round)
{
    for (int i = 0; i < KEYS; i++)
        gem_set(gem_root(), i, gem_format("%02d%2000d", round, i));
    test_commit();
}

START_TEST(an_old_view_spills_only_the_versions_that_it_sees)
{
    test_stone_settings("history-memory = 1M\n");
    gem_session *writer = test_login(GEM_SNAPSHOT);
    rewrite_all(0);
    gem_session *old = test_login(GEM_SNAPSHOT);

    gem_use(writer);
    for (int round = 1; round < ROUNDS; round++)
        rewrite_all(round);
    gem_remove(gem_root(), 7);
    gem_set(gem_root(), "new", 1);
    test_commit();

    gem_use(old);
    int seen = 0;
    for (gem_cursor *each = gem_scan(gem_root()); gem_next(each); seen++)
        ck_assert_str_eq(gem_as_string(gem_cursor_value(each)), gem_format("00%2000d", seen));
    ck_assert_int_eq(seen, KEYS);
    gem_set(gem_root(), 3, 0);
    ck_assert(!gem_commit());

    end_stone(writer, SIGTERM);
    /* The old view's version of each key, and at most the few that the writer's own view held. */
    int kept = count_history();
    ck_assert_int_ge(kept, KEYS);
    ck_assert_int_lt(kept, KEYS * ROUNDS / 4);
}

/* A size of 0 removes the key. The two keys share their place among the stone's copies of recent records. */
START_TEST(a_view_sees_what_a_write_superseded_whatever_was_there_before)
{
    static const struct {
        const char *key;
        int size;
    } writes[] = {{"Aa", 5}, {"Aa", 6},   {"Aa", 900}, {"Aa", 7},   {"Aa", 0},
                  {"Aa", 8}, {"arla", 9}, {"Aa", 10},  {"arla", 11}};
    gem_session *writer = test_login(GEM_SNAPSHOT);

    for (size_t i = 0; i < sizeof writes / sizeof writes[0]; i++) {
        const char *key = writes[i].key;
        size_t before = gem_get(gem_root(), key).size;
        gem_session *old = test_login(GEM_SNAPSHOT);

        gem_use(writer);
        if (writes[i].size == 0)
            gem_remove(gem_root(), key);
        else
            gem_set(gem_root(), key, gem_format("%*d", writes[i].size, 1));
        test_commit();
        gem_use(old);
        ck_assert_uint_eq(gem_get(gem_root(), key).size, before);
        gem_logout(old);

        /* With each commit, the stone lets go of the versions that no view needs. */
        gem_use(writer);
        for (int more = 0; more < 3; more++)
            test_publish("other", test_box(more));
    }
}

static bool history_was_swept(void)
{
    end_stone(test_login(GEM_SNAPSHOT), SIGTERM);
    return count_history() == 0;
}

START_TEST(history_that_no_view_needs_is_swept)
{
    test_stone_settings("history-memory = 1M\n");
    gem_session *writer = test_login(GEM_SNAPSHOT);
    rewrite_all(0);
    test_login(GEM_SNAPSHOT);
    gem_use(writer);
    for (int round = 1; round < 6; round++)
        rewrite_all(round);
    end_stone(writer, SIGTERM);
    ck_assert_int_gt(count_history(), 0);
    ck_assert_int_gt(size_of(data_file("history.db")), KEYS * 2000);
    WAIT_UNTIL(history_was_swept());
}

START_TEST(another_wire_version_is_told_what_to_do)
{
    char answer[256] = "";

    test_login(GEM_SNAPSHOT);
    int fd = home_connect(test_repository()->path, HOME_STONE_SOCKET);
    ck_assert_int_eq(write(fd, "\0\0\0\2\1\x63", 6), 6);
    ck_assert_int_gt(recv(fd, answer, sizeof answer - 1, MSG_WAITALL), 5);
    ASSERT_CONTAINS(answer + 5, "wire version 99");
    ASSERT_CONTAINS(answer + 5, "gempool restart");
}

START_TEST(invariant_8_malformed_messages_cost_only_their_sender)
{
    gem_session *good = test_login(GEM_SNAPSHOT);
    gem_object *box = test_publish("box", test_box(1));
    pid_t stone = test_stone_pid();
    uint64_t seed = 2;
    int dismissed = 0;

    for (int round = 0; round < 600; round++) {
        gem_session *bad = test_login(GEM_SNAPSHOT);
        struct buffer *message =
            channel_begin(bad->link->channel, test_random(&seed, MESSAGE_TYPE_COUNT + 1));
        for (uint32_t size = test_random(&seed, 24); size > 0; size--)
            buffer_add_byte(message, (uint8_t)test_random(&seed, test_random(&seed, 4) == 0 ? 256 : 3));
        channel_end(bad->link->channel);
        dismissed += !view_await_stone(bad);
        gem_logout(bad);
    }
    ck_assert_int_gt(dismissed, 100);
    ck_assert_int_eq(test_stone_pid(), stone);
    gem_use(good);
    gem_abort();
    gem_set(box, "value", gem_get_int(box, "value") + 1);
    test_commit();
}

/* The stone reads these records for itself. One that it could not would end each stone after it too. */
START_TEST(invariant_8_a_malformed_continuation_is_not_stored)
{
    static char name[2 * SUBKEY_LIMIT];
    gem_session *bad = test_login(GEM_SNAPSHOT);
    struct buffer record = {.owner = test_context()};
    struct held_key room;
    pid_t stone = test_stone_pid();

    memset(name, 'n', sizeof name - 1);
    write_value(&record, _i == 0 ? gem_string(name) : _i == 1 ? gem_int(1) : gem_string("sound"));
    write_value(&record, gem_int(_i == 2 ? INT64_MIN : 0));
    write_value(&record, gem_bool(true));
    gem_size(gem_root());

    struct buffer *message = channel_begin(bad->link->channel, MESSAGE_COMMIT);
    write_varint(message, bad->sequence + 1);
    write_varint(message, transaction_of(bad)->view.commit);
    buffer_add(message, (const uint8_t[3]){0}, 3);
    write_operation(message,
                    &(struct operation){.code = OPERATION_PUT,
                                        .key = continuation_key(&room, CONTINUATION_PIN, _i == 3 ? 0 : 2,
                                                                transaction_of(bad)->view.commit, 1),
                                        .bytes = buffer_slice(&record)});
    channel_end(bad->link->channel);
    ck_assert(!view_await_stone(bad));
    ASSERT_CONTAINS(bad->link->failure, "malformed");
    ck_assert_int_eq(test_stone_pid(), stone);
}

START_TEST(invariant_8_a_session_that_never_reads_does_not_stall_the_rest)
{
    static char filler[200000];
    gem_session *good = test_login(GEM_SNAPSHOT);

    gem_set(gem_root(), "large", gem_bytes(filler, sizeof filler));
    test_commit();
    gem_session *deaf = test_login(GEM_SNAPSHOT);
    /* Answered in full, these would be 1 GB. */
    for (int i = 0; i < 5000; i++) {
        struct buffer *question = channel_begin(deaf->link->channel, MESSAGE_FETCH);
        write_varint(question, transaction_of(deaf)->view.commit);
        write_range(question, (struct range){{ID_ROOT, (const uint8_t *)"\3large", 6}, KEY_END});
        buffer_add(question, "\0\1", 2);
        channel_end(deaf->link->channel);
    }
    channel_send(deaf->link->channel);

    gem_use(good);
    for (int i = 0; i < 10; i++)
        test_publish("box", test_box(i));
    const char *status = test_read_file(test_format("/proc/%d/status", test_stone_pid()));
    ck_assert_int_lt(strtol(strstr(status, "VmHWM:") + 6, NULL, 10), 300000);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/stone");
    TCase *tests = test_case(suite, "stone");

    tcase_add_test(tests, a_newer_format_is_refused_and_left_untouched);
    tcase_add_test(tests, a_missing_tree_is_not_taken_for_an_empty_repository);
    tcase_add_test(tests, invariant_2_a_damaged_log_does_not_lose_commits_silently);
    tcase_add_test(tests, checkpoints_remove_old_log_files);
    tcase_add_test(tests, an_old_view_spills_only_the_versions_that_it_sees);
    tcase_add_test(tests, a_view_sees_what_a_write_superseded_whatever_was_there_before);
    tcase_add_test(tests, history_that_no_view_needs_is_swept);
    tcase_add_test(tests, another_wire_version_is_told_what_to_do);
    tcase_add_test(tests, invariant_8_malformed_messages_cost_only_their_sender);
    tcase_add_loop_test(tests, invariant_8_a_malformed_continuation_is_not_stored, 0, 4);
    tcase_add_test(tests, invariant_8_a_session_that_never_reads_does_not_stall_the_rest);
    return suite;
}
