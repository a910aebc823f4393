/* Users' locks, between plain sessions. */
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/interrupts.h"
#include "db/core/wait.h"
#include "db/transaction/transaction.h"
#include "tests/concurrency/rivals.h"

enum {
    PATIENCE_MS = 50000
};

static gem_object *box;
static gem_object *other;

static void set_up(void)
{
    rivals_login(GEM_SNAPSHOT);
    box = test_publish("box", test_box(0));
    other = test_publish("other", test_box(0));
    rivals_catch_up();
}

#define ASSERT_LOCK(object, kind, result) ck_assert_int_eq(gem_lock(object, kind), result)

START_TEST(a_read_lock_is_shared_and_stops_every_writer)
{
    set_up();
    IN(first, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED));
    gem_set(box, "value", 1);
    ASSERT_REFUSED("Write-ReadLock Box");
    IN(second, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED));
    IN(third, ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_DENIED));
    gem_set(box, "value", 1);
    ASSERT_REFUSED("Write-ReadLock Box");
    ck_assert_int_eq(gem_any_lock(box), GEM_READ_LOCK);
    ck_assert_int_eq(gem_own_lock(box), GEM_NO_LOCK);
    ck_assert_uint_eq(gem_lock_owners(box).count, 2);
    ck_assert_uint_eq(gem_all_locks(GEM_READ_LOCK).count, 1);
    ck_assert_uint_eq(gem_all_locks(GEM_WRITE_LOCK).count, 0);
}

START_TEST(a_write_lock_outlives_commit_and_abort_and_covers_a_collections_elements)
{
    set_up();
    ASSERT_LOCK(gem_root(), GEM_WRITE_LOCK, GEM_GRANTED);
    int64_t holder = gem_session_number();
    test_publish("mine", test_box(0));
    gem_abort();
    ck_assert_ptr_eq(gem_own_locks(GEM_WRITE_LOCK).items[0], gem_root());

    IN(second, gem_abort(), gem_set(gem_root(), "mine", 1));
    ASSERT_REFUSED("Write-WriteLock Dict[mine]");
    ASSERT_LOCK(gem_root(), GEM_READ_LOCK, GEM_DENIED);
    ck_assert_int_eq(gem_lock_owners(gem_root()).items[0], holder);
    gem_unlock(gem_root());
    ck_assert_int_eq(gem_any_lock(gem_root()), GEM_WRITE_LOCK);
    IN(first, gem_unlock(gem_root()));
    IN(second, test_publish("theirs", test_box(0)));
}

START_TEST(a_dirty_lock_is_held_and_is_clean_after_an_abort)
{
    set_up();
    IN(second, gem_set(box, "value", 1), test_commit());
    IN(first, ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_DIRTY));
    gem_abort();
    ck_assert_int_eq(gem_own_lock(box), GEM_WRITE_LOCK);
    ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_GRANTED);
    gem_set(box, "value", value_of(box) + 1);
    ck_assert(gem_commit_and_unlock());
    ck_assert_int_eq(value_of(box), 2);
    ck_assert_int_eq(gem_any_lock(box), GEM_NO_LOCK);
}

START_TEST(a_dirty_lock_refuses_every_commit_until_there_is_a_new_view)
{
    set_up();
    IN(second, gem_set(box, "value", 1), test_commit());
    IN(first, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_DIRTY));
    gem_set(gem_root(), "copy", value_of(box));
    ASSERT_REFUSED("Read-Write Box");
    gem_set(gem_root(), "copy", value_of(box));
    ck_assert(gem_commit_and_unlock());

    IN(second, gem_set(box, "value", 2), test_commit());
    IN(first, ck_assert_int_eq(gem_lock_wait(box, GEM_WRITE_LOCK, PATIENCE_MS), GEM_DIRTY));
    ck_assert_int_eq(gem_check_conflicts(), 1);
    ck_assert(gem_continue());
    ck_assert(gem_commit_and_unlock());

    IN(second, gem_set(box, "value", 3), test_commit());
    IN(first, ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_DIRTY));
    gem_unlock(box);
    ck_assert(gem_commit());
}

START_TEST(an_upgrade_is_one_step_or_leaves_the_read_lock)
{
    set_up();
    IN(second, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED));
    IN(first, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED));
    ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_DENIED);
    ck_assert_int_eq(gem_own_lock(box), GEM_READ_LOCK);
    IN(second, gem_unlock_all());
    IN(first, ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_GRANTED));
    ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED);
    ck_assert_int_eq(gem_own_lock(box), GEM_WRITE_LOCK);
    ck_assert_int_eq(gem_any_lock(box), GEM_WRITE_LOCK);
}

START_TEST(locking_a_collections_elements_takes_what_it_can_and_lists_the_rest)
{
    gem_objects denied;
    gem_objects dirty;

    set_up();
    gem_object *all = gem_new_array();
    for (int i = 0; i < 2500; i++)
        gem_add(all, test_box(0));
    gem_add(all, box);
    gem_add(all, "not an object");
    gem_add(all, other);
    gem_set(gem_root(), "all", all);
    rivals_catch_up();
    IN(second, gem_lock(box, GEM_READ_LOCK), gem_touch(other), test_commit());

    IN(first, ck_assert(!gem_lock_elements(all, GEM_WRITE_LOCK, &denied, &dirty)));
    ck_assert(denied.count == 1 && denied.items[0] == box);
    ck_assert(dirty.count == 1 && dirty.items[0] == other);
    ck_assert_uint_eq(gem_all_locks(GEM_WRITE_LOCK).count, 2501);
    gem_set_release_of_elements(all, GEM_RELEASE_AT_COMMIT_OR_ABORT);
    gem_abort();
    ck_assert_uint_eq(gem_all_locks(GEM_WRITE_LOCK).count, 0);
    ck_assert(gem_lock_elements(all, GEM_READ_LOCK, NULL, NULL));
    gem_unlock_elements(all);
    ck_assert_uint_eq(gem_all_locks(GEM_READ_LOCK).count, 1);
}

START_TEST(the_release_sets_act_at_the_outermost_commit_or_abort)
{
    set_up();
    gem_lock(box, GEM_WRITE_LOCK);
    gem_lock(other, GEM_READ_LOCK);
    gem_set_release(box, GEM_RELEASE_AT_COMMIT);
    gem_set_release(other, GEM_RELEASE_AT_COMMIT_OR_ABORT);
    gem_begin_nested();
    gem_abort();
    gem_touch(other);
    ck_assert(!gem_commit_and_unlock());
    ck_assert_int_eq(gem_any_lock(other), GEM_READ_LOCK);
    gem_abort();
    ck_assert_int_eq(gem_any_lock(other), GEM_NO_LOCK);
    ck_assert_int_eq(gem_release_of(box), GEM_RELEASE_AT_COMMIT);
    test_commit();
    ck_assert_int_eq(gem_any_lock(box), GEM_NO_LOCK);

    gem_lock(box, GEM_WRITE_LOCK);
    gem_set_release(box, GEM_RELEASE_AT_COMMIT);
    gem_clear_release_set(GEM_RELEASE_AT_COMMIT);
    test_commit();
    ck_assert_int_eq(gem_any_lock(box), GEM_WRITE_LOCK);
}

/* Adds its number as a digit of the box's value. */
static void wait_and_sign(int number)
{
    test_login(GEM_SNAPSHOT);
    ck_assert_int_eq(gem_lock_wait(box, GEM_WRITE_LOCK, PATIENCE_MS), GEM_DIRTY);
    gem_abort();
    gem_set(box, "value", value_of(box) * 10 + number);
    ck_assert(gem_commit_and_unlock());
}

START_TEST(waiters_are_served_in_order_and_no_reader_jumps_the_queue)
{
    pid_t children[4];

    set_up();
    ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED);
    for (int i = 0; i < 4; i++) {
        children[i] = test_fork(wait_and_sign, i + 1);
        WAIT_UNTIL(waiters() == i + 1);
    }
    IN(second, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_DENIED));
    ck_assert_int_eq(gem_lock_wait(box, GEM_READ_LOCK, 10), GEM_TIMED_OUT);
    ck_assert_int_eq(gem_own_lock(box), GEM_NO_LOCK);
    IN(first, ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_GRANTED));
    gem_set(box, "value", 9);
    ck_assert(gem_commit_and_unlock());
    for (int i = 0; i < 4; i++)
        test_join(children[i]);
    gem_abort();
    ck_assert_int_eq(value_of(box), 91234);
}

static void hold_other_and_wait_for_box(int kind)
{
    test_login(GEM_SNAPSHOT);
    ASSERT_LOCK(other, GEM_WRITE_LOCK, GEM_GRANTED);
    ck_assert_int_eq(gem_lock_wait(box, (gem_lock_kind)kind, PATIENCE_MS), GEM_GRANTED);
}

static void upgrade_box(int unused)
{
    (void)unused;
    test_login(GEM_SNAPSHOT);
    ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED);
    ck_assert_int_eq(gem_lock_wait(box, GEM_WRITE_LOCK, PATIENCE_MS), GEM_GRANTED);
}

static void wait_to_write_box(int unused)
{
    (void)unused;
    test_login(GEM_SNAPSHOT);
    ck_assert_int_eq(gem_lock_wait(box, GEM_WRITE_LOCK, PATIENCE_MS), GEM_GRANTED);
}

static void assert_deadlock(gem_object *wanted, pid_t child, int waiting)
{
    WAIT_UNTIL(waiters() == waiting);
    ck_assert_int_eq(gem_lock_wait(wanted, GEM_WRITE_LOCK, PATIENCE_MS), GEM_DEADLOCK);
    ck_assert_int_eq(gem_own_lock(box), GEM_READ_LOCK);
    gem_unlock(box);
    test_join(child);
    ck_assert_int_eq(gem_lock_wait(box, GEM_READ_LOCK, PATIENCE_MS), GEM_GRANTED);
    WAIT_UNTIL(gem_any_lock(other) == GEM_NO_LOCK);
}

START_TEST(a_deadlock_is_told_to_the_one_who_would_close_it)
{
    set_up();
    ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED);
    assert_deadlock(other, test_fork(hold_other_and_wait_for_box, GEM_WRITE_LOCK), 1);
    assert_deadlock(box, test_fork(upgrade_box, 0), 1);

    /* This reader could share with the holder, and waits for it only through the writer in between. */
    pid_t writer = test_fork(wait_to_write_box, 0);
    WAIT_UNTIL(waiters() == 1);
    assert_deadlock(other, test_fork(hold_other_and_wait_for_box, GEM_READ_LOCK), 2);
    test_join(writer);
}

/* Were they kept, the last commit would wait out their lease of an hour. */
START_TEST(a_session_that_waits_for_a_lock_gives_up_its_retry_locks)
{
    struct footprint wanted = {0};

    set_up();
    IN(second, ASSERT_LOCK(other, GEM_WRITE_LOCK, GEM_GRANTED));
    footprint_add_key(&wanted, key_of(gem_id(box)));
    locks_queue_retry(first, 0, &wanted, 3600000);
    locks_await_grant(first, RETRY_SHORT);
    IN(first, ck_assert_int_ne(gem_lock_wait(other, GEM_WRITE_LOCK, 50), GEM_GRANTED));
    IN(second, gem_set(box, "value", 1));
    test_commit();
    talloc_free(wanted.operations.data);
}

START_TEST(a_killed_session_loses_its_locks_and_its_place_in_the_queue)
{
    set_up();
    ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED);
    pid_t child = test_fork(hold_other_and_wait_for_box, GEM_WRITE_LOCK);
    WAIT_UNTIL(waiters() == 1);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    IN(second, ck_assert_int_eq(gem_lock_wait(other, GEM_WRITE_LOCK, PATIENCE_MS), GEM_GRANTED));
    ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED);
    gem_logout(second);
    IN(third, ck_assert_int_eq(gem_lock_wait(other, GEM_WRITE_LOCK, PATIENCE_MS), GEM_GRANTED));
}

MISUSE(abort_and_read, gem_abort(), value_of(box))

START_TEST(a_session_is_told_once_that_its_locks_went_with_the_stone)
{
    set_up();
    ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_GRANTED);
    test_kill_stone();
    test_raises(abort_and_read, NULL, GEM_VIEW_LOST, "locks");
    abort_and_read(NULL);
    ck_assert_int_eq(gem_own_lock(box), GEM_NO_LOCK);
    ASSERT_LOCK(box, GEM_WRITE_LOCK, GEM_GRANTED);
}

START_TEST(a_million_read_locks_are_held_listed_and_released)
{
    enum {
        BATCH = 10000,
        MILLION = 1000000
    };
    static uint64_t ids[BATCH];
    static uint8_t answers[BATCH];

    set_up();
    /* The stone locks ids, so the objects need not be made. bench/objects.c locks a million real ones. */
    for (uint64_t done = 0; done < MILLION; done += BATCH) {
        for (uint64_t i = 0; i < BATCH; i++)
            ids[i] = gem_id(box) + done + i;
        locks_ask(transaction_of(first), ids, BATCH, GEM_READ_LOCK, answers);
    }
    ck_assert_uint_eq(gem_own_locks(GEM_READ_LOCK).count, MILLION);
    IN(second, ck_assert_uint_eq(gem_all_locks(GEM_READ_LOCK).count, MILLION));
    gem_touch(other);
    ASSERT_REFUSED("Write-ReadLock Box");
    IN(first, gem_unlock_all());
    IN(second, gem_touch(other), test_commit());
    ck_assert_uint_eq(gem_all_locks(GEM_READ_LOCK).count, 0);
}

START_TEST(the_command_lists_locks_waits_and_sessions)
{
    set_up();
    gem_object *odd = test_publish("odd", gem_new_object("Two\nlines"));
    gem_lock(box, GEM_READ_LOCK);
    gem_lock(odd, GEM_WRITE_LOCK);
    pid_t child = test_fork(wait_to_write_box, 0);
    WAIT_UNTIL(waiters() == 1);

    const char *listed = GEMPOOL_OK(test_repository(), "locks", "--json");
    ASSERT_CONTAINS(listed,
                    test_format("{\"object\":%d,\"class\":\"Box\",\"kind\":\"read\",\"state\":\"held\","
                                "\"session\":%d,\"pid\":%d,",
                                (int)gem_id(box), (int)gem_session_number(), getpid()));
    ASSERT_CONTAINS(listed, "\"class\":\"Box\",\"kind\":\"write\",\"state\":\"waiting\"");
    listed = GEMPOOL_OK(test_repository(), "locks");
    ASSERT_CONTAINS(listed, "lines");
    ck_assert_ptr_null(strstr(listed, "\nlines"));
    ASSERT_CONTAINS(GEMPOOL_OK(test_repository(), "sessions", "--json"),
                    "\"state\":\"transaction\",\"behind\":0,\"locks\":2}");
    ASSERT_CONTAINS(GEMPOOL_OK(test_repository(), "sessions"), test_format(" %d ", child));
    gem_unlock_all();
    test_join(child);
}

MISUSE(no_kind, gem_lock(box, GEM_NO_LOCK))
MISUSE(lock_null, gem_lock(NULL, GEM_READ_LOCK))
MISUSE(negative_wait, gem_lock_wait(box, GEM_READ_LOCK, -1))
MISUSE(elements_of_an_object, gem_lock_elements(box, GEM_READ_LOCK, NULL, NULL))
MISUSE(release_unheld, gem_set_release(box, GEM_RELEASE_AT_COMMIT))
MISUSE(no_such_set, gem_set_release(box, (gem_release)3))

START_TEST(misuse_raises_and_locks_nothing)
{
    static const struct test_misuse misuses[] = {
        {no_kind, GEM_RANGE_ERROR, "GEM_READ_LOCK or"}, {lock_null, GEM_TYPE_ERROR, "NULL"},
        {negative_wait, GEM_RANGE_ERROR, "negative"},   {elements_of_an_object, GEM_TYPE_ERROR, "an object"},
        {release_unheld, GEM_USAGE_ERROR, "held"},      {no_such_set, GEM_RANGE_ERROR, "release set 3"}};

    set_up();
    ASSERT_MISUSES(misuses, NULL);
    ck_assert_int_eq(gem_any_lock(box), GEM_NO_LOCK);
}

MISUSE(wait_past_the_deadline, gem_lock_wait(box, GEM_WRITE_LOCK, PATIENCE_MS))
MISUSE(ask_past_the_deadline, gem_lock(box, GEM_WRITE_LOCK))

static void times_out(gem_callback *body)
{
    interrupts_time_out_at(clock_ms() + 200);
    test_raises(body, NULL, GEM_TIMEOUT, "timeout");
    interrupts_time_out_at(NO_DEADLINE);
}

START_TEST(a_wait_that_ends_at_the_deadline_leaves_the_queue_and_keeps_other_locks)
{
    set_up();
    IN(second, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED));
    IN(first, ASSERT_LOCK(box, GEM_READ_LOCK, GEM_GRANTED));
    times_out(wait_past_the_deadline);
    ck_assert_int_eq(waiters(), 0);
    ck_assert_uint_eq(gem_lock_owners(box).count, 2);
    ck_assert_int_eq(gem_lock_wait(other, GEM_WRITE_LOCK, PATIENCE_MS), GEM_GRANTED);
}

START_TEST(a_lock_that_is_granted_after_the_deadline_is_given_back)
{
    set_up();
    pid_t stone = test_stone_pid();

    ck_assert_int_eq(value_of(box), 0);
    ck_assert_int_eq(kill(stone, SIGSTOP), 0);
    WAIT_UNTIL(strstr(test_read_file(test_format("/proc/%d/status", stone)), "T (stopped)") != NULL);
    times_out(_i == 0 ? wait_past_the_deadline : ask_past_the_deadline);
    ck_assert_int_eq(kill(stone, SIGCONT), 0);
    ck_assert_int_eq(gem_any_lock(box), GEM_NO_LOCK);
    ck_assert_int_eq(gem_lock_wait(box, GEM_WRITE_LOCK, PATIENCE_MS), GEM_GRANTED);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/locks");
    TCase *tests = test_case(suite, "locks");

    tcase_add_test(tests, a_read_lock_is_shared_and_stops_every_writer);
    tcase_add_test(tests, a_write_lock_outlives_commit_and_abort_and_covers_a_collections_elements);
    tcase_add_test(tests, a_dirty_lock_is_held_and_is_clean_after_an_abort);
    tcase_add_test(tests, a_dirty_lock_refuses_every_commit_until_there_is_a_new_view);
    tcase_add_test(tests, an_upgrade_is_one_step_or_leaves_the_read_lock);
    tcase_add_test(tests, locking_a_collections_elements_takes_what_it_can_and_lists_the_rest);
    tcase_add_test(tests, the_release_sets_act_at_the_outermost_commit_or_abort);
    tcase_add_test(tests, waiters_are_served_in_order_and_no_reader_jumps_the_queue);
    tcase_add_test(tests, a_deadlock_is_told_to_the_one_who_would_close_it);
    tcase_add_test(tests, a_session_that_waits_for_a_lock_gives_up_its_retry_locks);
    tcase_add_test(tests, a_killed_session_loses_its_locks_and_its_place_in_the_queue);
    tcase_add_test(tests, a_session_is_told_once_that_its_locks_went_with_the_stone);
    tcase_add_test(tests, a_million_read_locks_are_held_listed_and_released);
    tcase_add_test(tests, the_command_lists_locks_waits_and_sessions);
    tcase_add_test(tests, misuse_raises_and_locks_nothing);
    tcase_add_test(tests, a_wait_that_ends_at_the_deadline_leaves_the_queue_and_keeps_other_locks);
    tcase_add_loop_test(tests, a_lock_that_is_granted_after_the_deadline_is_given_back, 0, 2);
    return suite;
}
