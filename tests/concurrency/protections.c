/*
 * Which writes a long transaction's protection holds up, and for how long. The first session is the long one.
 * The writer is a gem's session, which is told that it must wait where a plain one would just stall.
 */
#include "db/core/wait.h"
#include "db/transaction/pipeline.h"
#include "db/transaction/retry.h"
#include "tests/concurrency/rivals.h"

enum {
    ROWS = 20,
    AN_HOUR_MS = 3600 * 1000
};

static gem_object *rows;
static gem_object *out;
static gem_session *gem;
static struct pipeline *pipeline;
static struct retry retries[2]; /* of the first session and the third */

static gem_object *row(int64_t number)
{
    return gem_get_object(rows, number);
}

static void set_up(gem_isolation isolation, int64_t row_count)
{
    rivals_login(isolation);
    rows = test_publish("rows", gem_new_dict());
    out = test_publish("out", gem_new_dict());
    for (int64_t i = 0; i < row_count; i++) {
        gem_set(rows, i, test_box(0));
        if (i % 10000 == 0)
            test_commit();
    }
    rivals_catch_up();
    gem = session_new(test_context(), test_repository()->path, "gem");
    pipeline = pipeline_new(gem);
    ck_assert(pipeline_login(pipeline));
    for (int i = 0; i < 2; i++) {
        retry_init(&retries[i], test_context(), NO_DEADLINE);
        retries[i].longest_ms = AN_HOUR_MS;
    }
}

/* Commits the current session as a long transaction. After a refusal it is aborted, and queued. */
static bool commit_as_long(void)
{
    struct transaction *transaction = transaction_current();
    struct retry *retry = &retries[transaction->session == third];

    transaction->retry = retry;
    bool committed = gem_commit();
    transaction->retry = NULL;
    if (!committed) {
        ck_assert_int_eq(retry->action, RETRY_AT_GRANT);
        gem_abort();
    }
    return committed;
}

static void await_protection(gem_session *session)
{
    IN(session, locks_await_grant(session, RETRY_PROTECTION), gem_abort());
}

static void end_protection(gem_session *session)
{
    locks_queue_retry_unlock(session, 0, RETRY_PROTECTION);
    ck_assert(view_await_stone(session));
}

static void scan_and_store(int64_t key)
{
    int64_t sum = 0;

    for (gem_cursor *each = gem_scan(rows); gem_next(each);)
        sum += value_of(gem_as_object(gem_cursor_value(each)));
    gem_set(out, key, sum);
}

static void change_row(int64_t number)
{
    IN(second, gem_abort(), gem_set(row(number), "value", value_of(row(number)) + 1), test_commit());
}

static void protect_scan(gem_session *session, int64_t key)
{
    IN(session, gem_abort(), scan_and_store(key));
    change_row(0);
    IN(session, ck_assert(!commit_as_long()));
    await_protection(session);
}

static struct transaction *begin_write(void)
{
    static struct holdings holdings;
    struct transaction *transaction = transaction_new(gem);

    holdings.owner++;
    ck_assert(pipeline_begin(pipeline, transaction, GEM_SERIALIZABLE, false, &holdings));
    transaction_use(transaction);
    return transaction;
}

static enum outcome end_write(struct transaction *transaction)
{
    uint64_t owner = transaction->holdings->owner;
    struct pipeline_event event = {0};

    pipeline_submit(pipeline, transaction);
    transaction_use(transaction_of(gem));
    transaction_free(transaction);
    locks_queue_retry_unlock(gem, owner, RETRY_PROTECTION);
    while (event.type != MESSAGE_VERDICT)
        ck_assert(link_await_event(gem->link) && pipeline_next_event(pipeline, &event));
    return event.verdict.outcome;
}

#define ASSERT_WRITE(outcome, ...)                                                                           \
    do {                                                                                                     \
        struct transaction *writer_ = begin_write();                                                         \
        __VA_ARGS__;                                                                                         \
        ck_assert_int_eq(end_write(writer_), outcome);                                                       \
    } while (0)
#define ASSERT_WAITS(...) ASSERT_WRITE(OUTCOME_QUEUED, __VA_ARGS__)
#define ASSERT_GOES_ON(...) ASSERT_WRITE(OUTCOME_ACCEPTED, __VA_ARGS__)

START_TEST(a_scan_of_part_of_a_collection_protects_only_that_part)
{
    set_up(GEM_SERIALIZABLE, ROWS);
    for (gem_cursor *each = gem_scan_where(gem_scan(rows), GEM_FROM, 10); gem_next(each);)
        gem_set(out, "last", value_of(gem_as_object(gem_cursor_value(each))));
    change_row(15);
    IN(first, ck_assert(!commit_as_long()));
    await_protection(first);

    ASSERT_WAITS(gem_set(row(10), "value", 1));
    ASSERT_WAITS(gem_remove(rows, 12));
    ASSERT_WAITS(gem_set(rows, 500, 1));
    ASSERT_WAITS(gem_set(out, "last", 1));
    ASSERT_GOES_ON(gem_set(row(9), "value", value_of(row(10))));
    ASSERT_GOES_ON(gem_remove(rows, 8));
    ASSERT_GOES_ON(gem_set(out, "other", 1));
    end_protection(first);
    ASSERT_GOES_ON(gem_set(row(10), "value", 1));
}

START_TEST(under_snapshot_isolation_only_what_it_writes_is_protected)
{
    set_up(GEM_SNAPSHOT, ROWS);
    scan_and_store(1);
    gem_set(row(0), "value", 5);
    change_row(0);
    IN(first, ck_assert(!commit_as_long()));
    await_protection(first);
    ASSERT_WAITS(gem_set(row(0), "value", 1));
    ASSERT_GOES_ON(gem_set(row(1), "value", 1));
}

START_TEST(a_queue_is_protected_against_adds_only_if_it_was_read_to_its_end)
{
    set_up(GEM_SERIALIZABLE, ROWS);

    gem_object *full = test_publish("full", gem_new_queue());
    gem_object *empty = test_publish("empty", gem_new_queue());
    gem_add(full, 1);
    test_commit();
    gem_queue_peek(full);
    gem_queue_peek(empty);
    scan_and_store(1);
    change_row(0);
    IN(first, ck_assert(!commit_as_long()));
    await_protection(first);
    ASSERT_WAITS(gem_add(empty, 2));
    ASSERT_GOES_ON(gem_add(full, 2));
}

/* The third session's protection keeps the first's waiting, since the first writes what it read. */
START_TEST(objects_that_are_linked_in_before_the_grant_are_protected_but_not_the_old_ones_they_refer_to)
{
    set_up(GEM_SERIALIZABLE, ROWS);

    gem_object *author = test_publish("author", test_box(0));
    gem_object *moved = test_publish("moved", test_box(0));
    IN(third, gem_abort(), gem_get(out, 1), gem_set(row(1), "value", 1));
    IN(second, gem_abort(), gem_set(out, 1, 0), test_commit());
    IN(third, ck_assert(!commit_as_long()));
    await_protection(third);
    IN(first, gem_abort(), scan_and_store(1));
    IN(second, gem_set(rows, 100, moved), test_commit());
    IN(first, ck_assert(!commit_as_long()));

    gem_use(second);
    gem_object *late = test_box(0);
    gem_object *part = test_box(0);
    gem_set(late, "part", part);
    gem_set(late, "author", author);
    gem_set(rows, 101, late);
    test_commit();
    end_protection(third);
    await_protection(first);
    ASSERT_WAITS(gem_set(moved, "value", 1));
    ASSERT_WAITS(gem_set(late, "value", 1));
    ASSERT_WAITS(gem_set(part, "value", 1));
    ASSERT_GOES_ON(gem_set(author, "value", 1));
}

START_TEST(long_transactions_that_only_read_the_same_records_are_protected_at_once)
{
    set_up(GEM_SERIALIZABLE, ROWS);
    IN(third, scan_and_store(3));
    protect_scan(first, 1);
    IN(third, ck_assert(!commit_as_long()));
    await_protection(third);
    IN(first, scan_and_store(1), ck_assert(commit_as_long()));
    IN(third, scan_and_store(3), ck_assert(commit_as_long()));
}

/* Their first attempts did not show that they write what the other reads. */
START_TEST(invariant_6_two_protected_transactions_that_meet_do_not_deadlock)
{
    set_up(GEM_SERIALIZABLE, ROWS);
    IN(third, scan_and_store(3));
    protect_scan(first, 1);
    IN(third, ck_assert(!commit_as_long()));
    await_protection(third);
    IN(first, scan_and_store(1), gem_set(row(1), "value", 1), ck_assert(!commit_as_long()));
    IN(third, scan_and_store(3), gem_set(row(2), "value", 1), ck_assert(commit_as_long()));
    end_protection(third);
    await_protection(first);
    IN(first, scan_and_store(1), gem_set(row(1), "value", 1), ck_assert(commit_as_long()));
}

START_TEST(a_transaction_that_loses_while_protected_gains_the_whole_of_what_it_lost)
{
    set_up(GEM_SERIALIZABLE, ROWS);
    protect_scan(first, 1);
    gem_set(out, 2, 0);
    IN(second, gem_set(out, 2, 1), test_commit());
    IN(first, ck_assert(!commit_as_long()));
    await_protection(first);
    ASSERT_WAITS(gem_set(out, 3, 1));
    ASSERT_WAITS(gem_set(row(5), "value", 1));
}

static void write_row_in_plain_session(int number)
{
    test_login(GEM_SERIALIZABLE);
    gem_set(row(number), "value", 100);
    test_commit();
}

/* If it is late it is not stalled, which changes nothing here. */
START_TEST(a_plain_session_commits_once_the_protection_ends_and_is_not_refused)
{
    set_up(GEM_SERIALIZABLE, ROWS);
    protect_scan(first, 1);

    pid_t writer = test_fork(write_row_in_plain_session, 5);
    for (int i = 0; i < 20; i++)
        ASSERT_GOES_ON(gem_set(out, "other", i));
    IN(first, scan_and_store(1), ck_assert(commit_as_long()));
    ck_assert_int_eq(gem_get_int(out, 1), 1);
    if (_i == 0)
        end_protection(first);
    else
        gem_logout(first);
    test_join(writer);
}

START_TEST(invariant_8_a_protection_ends_with_its_lease_and_its_holder_is_then_validated)
{
    set_up(GEM_SERIALIZABLE, ROWS);
    retries[0].longest_ms = RETRY_LONG_MS;
    protect_scan(first, 1);
    scan_and_store(1);
    change_row(1);
    IN(first, ck_assert(!commit_as_long()));
}

START_TEST(a_large_scan_is_protected_exactly)
{
    enum {
        MANY = 30000
    };
    set_up(GEM_SERIALIZABLE, MANY);
    gem_set(out, "unread", row(MANY / 2));
    gem_remove(rows, MANY / 2);
    rivals_catch_up();
    protect_scan(first, 1);
    ASSERT_WAITS(gem_set(row(MANY / 2 + 1), "value", 1));
    ASSERT_GOES_ON(gem_set(gem_get_object(out, "unread"), "value", 1));
    ASSERT_GOES_ON(gem_set(out, 2, 1));
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/protections");
    TCase *tests = test_case(suite, "protections");

    tcase_add_test(tests, a_scan_of_part_of_a_collection_protects_only_that_part);
    tcase_add_test(tests, under_snapshot_isolation_only_what_it_writes_is_protected);
    tcase_add_test(tests, a_queue_is_protected_against_adds_only_if_it_was_read_to_its_end);
    tcase_add_test(
        tests, objects_that_are_linked_in_before_the_grant_are_protected_but_not_the_old_ones_they_refer_to);
    tcase_add_test(tests, long_transactions_that_only_read_the_same_records_are_protected_at_once);
    tcase_add_test(tests, invariant_6_two_protected_transactions_that_meet_do_not_deadlock);
    tcase_add_test(tests, a_transaction_that_loses_while_protected_gains_the_whole_of_what_it_lost);
    tcase_add_loop_test(tests, a_plain_session_commits_once_the_protection_ends_and_is_not_refused, 0, 2);
    tcase_add_test(tests, invariant_8_a_protection_ends_with_its_lease_and_its_holder_is_then_validated);
    tcase_add_test(tests, a_large_scan_is_protected_exactly);
    return suite;
}
