/* The object log from plain sessions: writing, reading, the loader, the bounds and the command. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "control/log/masking.h"
#include "db/core/log.h"
#include "db/log/spool.h"
#include "db/store/disk.h"
#include "fcgi-worker/log/stack.h"
#include "tests/log/listing.h"
#include "tests/support/objects.h"

#define HOME test_repository()

enum {
    WRITERS = 3,
    EACH = 1500
};

static gem_log_entry *stored_last(void)
{
    gem_log_flush();
    gem_abort();
    return gem_log_before(test_context(), INT64_MAX);
}

static char *spool_file(const char *name)
{
    return test_format("%s/" SPOOL_FOLDER "/%s", HOME->path, name);
}

START_TEST(an_entry_and_its_copy_outlive_an_abort)
{
    test_login(GEM_SNAPSHOT);
    gem_object *box = test_box(7);
    gem_object *list = gem_new_array();
    gem_add(list, 1.0);
    gem_add(list, box);
    gem_set(box, "list", list);
    gem_set(box, "password", "opensesame");
    gem_log_object(GEM_LOG_WARNING, "boxes", box, "box %d", 1);
    gem_set(box, "value", 8);
    gem_abort();

    gem_log_entry *entry = stored_last();
    ck_assert_str_eq(gem_log_label(entry), "box 1");
    ck_assert_str_eq(gem_log_tag(entry), "boxes");
    ck_assert_int_eq(gem_log_pid(entry), getpid());
    ck_assert_int_eq(gem_log_priority(entry), GEM_LOG_WARNING);
    ck_assert_ptr_null(gem_log_attached(entry));
    ASSERT_CONTAINS(gem_log_json(entry), "\"value\":7");
    ASSERT_CONTAINS(gem_log_json(entry), "\"class\":\"Array\",\"size\":2,\"elements\":[1.0,{");
    ASSERT_CONTAINS(gem_log_json(entry), "\"password\":\"[masked]\"");
}
END_TEST

START_TEST(an_entry_keeps_its_object_from_the_collector_until_it_is_removed)
{
    test_login(GEM_SNAPSHOT);
    gem_object *box = test_publish("box", test_box(7));
    gem_log_object(GEM_LOG_INFO, NULL, box, "kept");
    const gem_log_entry *entry = stored_last();
    ck_assert_ptr_eq(gem_log_attached(entry), box);
    gem_remove(gem_root(), "box");
    test_commit();
    gem_collect(NULL, NULL);
    ck_assert_int_eq(gem_get_int(box, "value"), 7);

    ck_assert(gem_log_remove(gem_log_id(entry)));
    test_commit();
    gem_collect(NULL, NULL);
    ck_assert_ptr_null(gem_find(gem_id(box)));
    ck_assert_ptr_null(gem_log_find(test_context(), gem_log_id(entry)));
}
END_TEST

START_TEST(writing_and_reading_the_log_cause_no_conflict)
{
    gem_session *other = test_login(GEM_SNAPSHOT);
    gem_object *box = test_publish("box", test_box(1));
    gem_object *mine = test_publish("mine", test_box(1));
    gem_session *logger = test_login(GEM_SERIALIZABLE);

    gem_log_object(GEM_LOG_DEBUG, NULL, gem_root(), "everything");
    gem_log_after(test_context(), INT64_MAX - 1);
    gem_log_before(test_context(), INT64_MAX);
    gem_set(mine, "value", 2);
    gem_use(other);
    gem_set(box, "value", 2);
    gem_set(gem_root(), "more", 1);
    test_commit();
    ASSERT_CONTAINS(gem_log_json(stored_last()), "\"box\":{");
    gem_use(logger);
    ck_assert(gem_commit());
}
END_TEST

START_TEST(a_huge_value_is_cut_and_says_so)
{
    test_login(GEM_SNAPSHOT);
    gem_object *list = gem_new_array();
    for (int i = 0; i < 100; i++)
        gem_add(list, test_format("%5000d", i));
    gem_log_object(GEM_LOG_INFO, NULL, list, "%5000d", 1);

    gem_log_entry *entry = stored_last();
    ck_assert_uint_eq(strlen(gem_log_label(entry)), GEM_LOG_TEXT_LIMIT + strlen("..."));
    ASSERT_CONTAINS(gem_log_json(entry), "\"cut\":true");
    ck_assert_uint_le(strlen(gem_log_json(entry)), DRAFT_LIMIT);
}
END_TEST

static void write_many(int number)
{
    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < EACH; i++) {
        gem_log(GEM_LOG_INFO, "%d %d %900s", number, i, "");
        if (i % 500 == 0)
            gem_log_flush();
    }
}

START_TEST(loaders_that_race_and_are_killed_store_each_entry_once_and_in_order)
{
    pid_t writers[WRITERS];
    int next[WRITERS] = {0};
    uint64_t seed = 4;

    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < WRITERS; i++)
        writers[i] = test_fork(write_many, i);
    for (int i = 0; i < 20; i++) {
        struct test_process loader = GEMPOOL_SPAWN(HOME, "keep-log");
        usleep(test_random(&seed, 40000));
        kill(loader.pid, SIGKILL);
        test_finish(loader);
    }
    for (int i = 0; i < WRITERS; i++)
        test_join(writers[i]);
    stored_last();
    for (const gem_log_entry *entry = gem_log_after(test_context(), 0); entry != NULL;
         entry = gem_log_after(test_context(), gem_log_id(entry))) {
        char *rest;
        long writer = strtol(gem_log_label(entry), &rest, 10);
        ck_assert_int_eq(strtol(rest, NULL, 10), next[writer]++);
    }
    for (int i = 0; i < WRITERS; i++)
        ck_assert_int_eq(next[i], EACH);
}
END_TEST

START_TEST(a_torn_line_spoils_no_other)
{
    test_login(GEM_SNAPSHOT);
    gem_log(GEM_LOG_INFO, "before");
    int fd = spool_open(HOME->path, SPOOL_NEW, O_WRONLY | O_APPEND);
    ck_assert_int_eq(write(fd, "\n{}\n{\"time\":1\0\0", 15), 15);
    close(fd);
    gem_log(GEM_LOG_INFO, "after");
    ck_assert_str_eq(gem_log_label(stored_last()), "after");
    ck_assert_uint_eq(COUNT(HOME, "--since", "1h"), 2);
}
END_TEST

START_TEST(a_full_spool_drops_entries_and_admits_it)
{
    test_login(GEM_SNAPSHOT);
    pid_t supervisor = test_home_pid(HOME, "supervisor");
    kill(supervisor, SIGSTOP);
    gem_log(GEM_LOG_INFO, "first");
    ck_assert_int_eq(truncate(spool_file(SPOOL_NEW), SPOOL_LIMIT + 1), 0);
    gem_log(GEM_LOG_INFO, "dropped");
    gem_log(GEM_LOG_ERROR, "dropped");
    gem_log(GEM_LOG_FATAL, "fatal");
    kill(supervisor, SIGCONT);
    ASSERT_CONTAINS(gem_log_label(stored_last()), "could not be written to the object log: 2");
    ck_assert_uint_eq(COUNT(HOME, "--since", "1h"), 3);
}
END_TEST

START_TEST(a_repository_that_takes_no_writes_still_shows_its_log)
{
    gem_session *session = test_login(GEM_SNAPSHOT);
    char *mark = test_format("%s/data/" FILE_DAMAGED, HOME->path);

    gem_log(GEM_LOG_INFO, "stored");
    gem_log_flush();
    gem_logout(session);
    GEMPOOL_OK(HOME, "stop");
    test_write_file(mark, "");
    test_login(GEM_SNAPSHOT);
    gem_log(GEM_LOG_INFO, "waiting");
    ASSERT_CONTAINS(GEMPOOL(HOME, "log").out, "stored");
    ASSERT_CONTAINS(GEMPOOL(HOME, "log", "show", "1").out, "stored");
    ASSERT_CONTAINS(GEMPOOL(HOME, "log").err, "log/spool");

    ck_assert_int_eq(unlink(mark), 0);
    WAIT_UNTIL(GEMPOOL(HOME, "log").status == 0);
    ck_assert_uint_eq(COUNT(HOME, "--text", "waiting"), 1);
}
END_TEST

START_TEST(the_log_keeps_only_the_newest)
{
    test_stone_settings("log-limit = 50\n");
    test_login(GEM_SNAPSHOT);
    for (int i = 1; i <= 5000; i++)
        gem_log(GEM_LOG_INFO, "%d", i);
    stored_last();
    ck_assert_str_eq(gem_log_label(gem_log_after(test_context(), 0)), "4951");
}
END_TEST

static bool log_is_empty(void)
{
    gem_abort();
    return gem_log_after(gem_context(), 0) == NULL;
}

START_TEST(the_supervisor_alone_stores_entries_and_ages_them_out)
{
    test_stone_settings("log-age = 2s\n");
    test_login(GEM_SNAPSHOT);
    WAIT_UNTIL((gem_log(GEM_LOG_INFO, "brief"), !log_is_empty()));
    WAIT_UNTIL(log_is_empty());
}
END_TEST

START_TEST(the_command_filters_and_prunes)
{
    test_login(GEM_SNAPSHOT);
    gem_log_object(GEM_LOG_DEBUG, "a", 1, "One");
    gem_log_object(GEM_LOG_ERROR, "a", 2, "two");
    gem_log_object(GEM_LOG_FATAL, "b", 3, "three");
    ck_assert_uint_eq(COUNT(HOME, "--priority", "error"), 2);
    ck_assert_uint_eq(COUNT(HOME, "--priority", "error", "--tag", "a"), 1);
    ck_assert_uint_eq(COUNT(HOME, "--text", "one"), 1);
    ck_assert_uint_eq(COUNT(HOME, "--pid", test_format("%d", getpid())), 3);
    ck_assert_uint_eq(COUNT(HOME, "--pid", test_format("%d", getpid() + 1)), 0);
    ck_assert_uint_eq(COUNT(HOME, "--server", "nobody"), 0);
    ck_assert_uint_eq(COUNT(HOME, "--until", "2d"), 0);

    const json_t *second = json_array_get(LISTED(HOME, "--tag", "a", "--last", "1"), 0);
    ck_assert_str_eq(json_text_or_empty(second, "label"), "two");
    ck_assert_uint_eq(COUNT(HOME, "--text", "two", "--since", json_text_or_empty(second, "time")), 1);
    ck_assert_uint_eq(COUNT(HOME, "--text", "two", "--until", json_text_or_empty(second, "time")), 0);
    ASSERT_CONTAINS(GEMPOOL_OK(HOME, "log", "show", "3"), "object: 3");

    ck_assert_str_eq(GEMPOOL_OK(HOME, "log", "prune", "--tag", "a"), "removed 2 entries\n");
    ASSERT_CONTAINS(GEMPOOL(HOME, "log", "show", "1").err, "the log has no entry 1");
    ck_assert_str_eq(GEMPOOL_OK(HOME, "log", "prune", "--all"), "removed 1 entry\n");
    gem_log(GEM_LOG_INFO, "ids are not reused");
    ck_assert_int_eq(gem_log_id(stored_last()), 4);
}
END_TEST

static const char *const misuses[][4] = {
    {"prune", "--json", "--json", "either filters"},     {"prune", "--all", "--tag=a", "either filters"},
    {"show", "--json", "--json", "takes an ID"},         {"show", "x", "--json", "whole number"},
    {"purge", "--json", "--json", "show and prune"},     {"--priority", "loud", "--json", "must be trace"},
    {"--since", "2026-02-30", "--json", "how long ago"}, {"--last", "0", "--json", "whole number"}};

START_TEST(wrong_usage_is_named)
{
    struct test_outcome outcome = GEMPOOL(HOME, "log", misuses[_i][0], misuses[_i][1], misuses[_i][2]);

    ck_assert_int_eq(outcome.status, 2);
    ASSERT_CONTAINS(outcome.err, misuses[_i][3]);
}
END_TEST

START_TEST(following_goes_on_past_the_death_of_the_stone)
{
    test_login(GEM_SNAPSHOT);
    gem_log(GEM_LOG_INFO, "early");
    struct test_process follower = GEMPOOL_SPAWN(HOME, "log", "--follow");
    WAIT_UNTIL(test_read_file(follower.out_path) != NULL &&
               strstr(test_read_file(follower.out_path), "early"));
    test_kill_stone();
    gem_log(GEM_LOG_INFO, "late");
    WAIT_UNTIL(strstr(test_read_file(follower.out_path), "late\n") != NULL);
    kill(follower.pid, SIGTERM);

    const char *out = test_finish(follower).out;
    ASSERT_CONTAINS(out, "(death) stone was killed by signal 9");
    ck_assert_ptr_null(strstr(strstr(out, "early") + 1, "early"));
}
END_TEST

START_TEST(users_text_stays_text_on_a_terminal)
{
    const char *hostile = "a\nb\033[2J\xc2\x9b\xe2\x80\xae\xff \xc3\xa9";

    test_login(GEM_SNAPSHOT);
    gem_object *dict = gem_new_dict();
    gem_set(dict, "k\033\n", "v\033\n");
    gem_log_object(GEM_LOG_INFO, hostile, dict, "%s", hostile);
    ASSERT_CONTAINS(GEMPOOL_OK(HOME, "log"), ") a\\x0ab\\x1b[2J\\xc2\\x9b\\xe2\\x80\\xae? \xc3\xa9\n");
    ck_assert_ptr_null(strpbrk(GEMPOOL_OK(HOME, "log", "show", "1"), "\033\x9b"));
    ck_assert_ptr_null(strpbrk(GEMPOOL_OK(HOME, "log", "--json"), "\033\x9b\xe2"));
}
END_TEST

START_TEST(times_are_spelled_as_libc_spells_them)
{
    char ours[LOG_TIME_SIZE];
    char theirs[LOG_TIME_SIZE];
    struct tm date;

    for (time_t seconds = 0; seconds < 4200000000; seconds += 86400 * 3 + 3671) {
        log_spell_time(ours, seconds * 1000 + 7);
        strftime(theirs, sizeof theirs, "%Y-%m-%dT%H:%M:%S.007Z", gmtime_r(&seconds, &date));
        ck_assert_str_eq(ours, theirs);
    }
}
END_TEST

START_TEST(secrets_are_known_by_name)
{
    static const char *const secret[] = {"password", "user[Passwd]", "X_API_KEY", "apiKey", "pin2", "_csrf"};
    static const char *const harmless[] = {"author", "monkey", "shipping", "passenger", "", "design"};

    for (size_t i = 0; i < sizeof secret / sizeof *secret; i++) {
        ck_assert_msg(is_secret_name(secret[i], strlen(secret[i])), "%s", secret[i]);
        ck_assert_msg(!is_secret_name(harmless[i], strlen(harmless[i])), "%s", harmless[i]);
    }
}
END_TEST

START_TEST(secrets_are_masked_however_gdb_prints_them)
{
    static const char *const secrets[] = {"p\xc3\xa4ss\"wo\nrd!", "abc", "4711", "hunter22"};
    struct masking *masking = masking_new(test_context());

    for (size_t i = 0; i < sizeof secrets / sizeof *secrets; i++)
        masking_add(masking, (struct slice){(const uint8_t *)secrets[i], strlen(secrets[i])});
    ck_assert_str_eq(masking_apply(masking, "\"x p\\303\\244ss\\\"wo\\nrd! y\""), "\"x [masked] y\"");
    ck_assert_str_eq(masking_apply(masking, "\"p\\303\\244ss\\\"w\"..."), "\"[masked]\"...");
    ck_assert_str_eq(masking_apply(masking, "0xabc \"abc\""), "0xabc \"[masked]\"");
    ck_assert_str_eq(masking_apply(masking, "{n = 4711}"), "{n = [masked]}");
    ck_assert_str_eq(masking_apply(masking, "\"bob:hunter22\""), "\"bob:[masked]\"");
    ck_assert_str_eq(masking_apply(masking, "{password = 0x1 \"a, \\\"}b\", n = 1, keys = {pin = {1, 2}}}"),
                     "{password = [masked], n = 1, keys = {pin = [masked]}}");
    ck_assert_str_eq(
        masking_apply(masking, "{c = 34 '\"', token = \"ab\", '\\000' <repeats 9 times>, \"c\"}"),
        "{c = 34 '\"', token = [masked]}");
    ck_assert_str_eq(masking_apply(masking, "\"{key = 1}\""), "\"{key = 1}\"");
}
END_TEST

START_TEST(invariant_8_text_that_is_too_costly_to_search_is_masked_whole)
{
    struct draft *draft = draft_new(GEM_LOG_INFO);
    char text[GEM_LOG_TEXT_LIMIT];

    memset(text, 'a', sizeof text);
    text[sizeof text - 1] = '.';
    for (int i = 0; i < SECRET_COUNT_LIMIT; i++)
        secrets_add(&draft->secrets, "aaaaaaaaaaaaaaaaaaaab", 21);
    ck_assert_str_eq(draft_mask(draft, "plain", 5), "plain");
    draft_mask(draft, text, sizeof text);
    ck_assert_str_eq(draft_mask(draft, "plain", 5), MASK);
    draft_free(draft);

    draft = draft_new(GEM_LOG_INFO);
    ck_assert_str_eq(draft_mask(draft, "plain", 5), "plain");
    draft_free(draft);
}
END_TEST

static void supply_frames(struct frame_sink *sink, void *data)
{
    stack_add_frame(sink, "inner", data, 2);
    stack_add_variable(sink, "count", "3");
    stack_add_variable(sink, "password", "opensesame");
    stack_add_frame(sink, "outer", data, 1);
}

START_TEST(another_language_supplies_its_own_frames_and_locals)
{
    char *script = test_format("%s/app.lua", test_folder());
    struct draft *draft = log_source_begin(GEM_LOG_ERROR, "exception", "scripted");

    test_login(GEM_SNAPSHOT);
    test_write_file(script, "inner()\nerror('no')\n");
    stack_supply(supply_frames, script);
    stack_save(&(struct stack){0}, draft, false);
    spool_write(HOME->path, draft);
    draft_free(draft);

    const char *shown = GEMPOOL_OK(HOME, "log", "show", "1");
    ASSERT_CONTAINS(shown, test_format("#0  inner at %s:2\n", script));
    ASSERT_CONTAINS(
        shown, ">     2 | error('no')\n      local count = 3\n      local password = [masked]\n  #1  outer");
}
END_TEST

MISUSE(log_without_a_session, gem_log(GEM_LOG_INFO, "nowhere"))
MISUSE(log_at_no_priority, gem_log((gem_priority)99, "what"))

START_TEST(misuse_raises)
{
    test_raises(log_without_a_session, NULL, GEM_USAGE_ERROR, "no current session");
    test_login(GEM_SNAPSHOT);
    test_raises(log_at_no_priority, NULL, GEM_RANGE_ERROR, "no priority 99");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("log/entries");
    TCase *tests = test_case(suite, "entries");

    tcase_add_test(tests, an_entry_and_its_copy_outlive_an_abort);
    tcase_add_test(tests, an_entry_keeps_its_object_from_the_collector_until_it_is_removed);
    tcase_add_test(tests, writing_and_reading_the_log_cause_no_conflict);
    tcase_add_test(tests, a_huge_value_is_cut_and_says_so);
    tcase_add_test(tests, loaders_that_race_and_are_killed_store_each_entry_once_and_in_order);
    tcase_add_test(tests, a_torn_line_spoils_no_other);
    tcase_add_test(tests, a_full_spool_drops_entries_and_admits_it);
    tcase_add_test(tests, a_repository_that_takes_no_writes_still_shows_its_log);
    tcase_add_test(tests, the_log_keeps_only_the_newest);
    tcase_add_test(tests, the_supervisor_alone_stores_entries_and_ages_them_out);
    tcase_add_test(tests, the_command_filters_and_prunes);
    tcase_add_loop_test(tests, wrong_usage_is_named, 0, sizeof misuses / sizeof *misuses);
    tcase_add_test(tests, following_goes_on_past_the_death_of_the_stone);
    tcase_add_test(tests, users_text_stays_text_on_a_terminal);
    tcase_add_test(tests, times_are_spelled_as_libc_spells_them);
    tcase_add_test(tests, secrets_are_known_by_name);
    tcase_add_test(tests, secrets_are_masked_however_gdb_prints_them);
    tcase_add_test(tests, invariant_8_text_that_is_too_costly_to_search_is_masked_whole);
    tcase_add_test(tests, another_language_supplies_its_own_frames_and_locals);
    tcase_add_test(tests, misuse_raises);
    return suite;
}
