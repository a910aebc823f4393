/* Continuation transactions. */
#include "db/transaction/pipeline.h"
#include "tests/support/objects.h"

static gem_object *named(const char *name)
{
    return gem_get_object(gem_root(), name);
}

#define begin(...) committed(gem_new_continuation(__VA_ARGS__))

static gem_continuation *committed(gem_continuation *continuation)
{
    test_commit();
    return continuation;
}

/* A sub-transaction that has to make a page, in a transaction of its own. */
static int64_t step(gem_continuation *continuation, int64_t at, gem_callback *body, const void *data)
{
    int64_t timestamp = gem_within(continuation, at, body, (void *)data);

    ck_assert_int_gt(timestamp, at > 0 ? at : 0);
    ck_assert_int_eq(gem_continuation_latest(continuation), timestamp);
    test_commit();
    return timestamp;
}

static void append_text(void *data)
{
    gem_set(named("note"), "text", gem_format("%s%s", gem_get_string(named("note"), "text"), (char *)data));
}

static void read_text(void *data)
{
    *(const char **)data = test_format("%s/%d", gem_get_string(named("note"), "text"),
                                       (int)gem_get_int(named("other"), "value"));
}

static const char *text_at(gem_continuation *continuation, int64_t at)
{
    const char *text;

    gem_within(continuation, at, read_text, &text);
    return text;
}

static void set_other(int64_t value)
{
    gem_set(named("other"), "value", value);
    test_commit();
}

static gem_session *log_in_and_prepare(void)
{
    gem_session *session = test_login(GEM_SNAPSHOT);

    gem_set(gem_root(), "other", test_box(0));
    gem_set(gem_root(), "note", gem_new_object("Note"));
    gem_set(named("note"), "text", "");
    test_commit();
    return session;
}

static void assert_conflict(gem_conflict_kind kind, gem_object *object)
{
    ck_assert_uint_eq(gem_conflict_count(), 1);
    ck_assert_str_eq(gem_conflict_name(gem_conflict_kind_at(0)), gem_conflict_name(kind));
    ck_assert_ptr_eq(gem_conflict_object_at(0), object);
}

static bool is_open(const char *name)
{
    gem_abort();
    return gem_find_continuation(name) != NULL;
}

START_TEST(every_future_stays_readable_and_one_is_committed)
{
    /* In memory, after a crash, and spilled. */
    if (_i == 2)
        test_stone_settings("history-memory = 64K\n");
    log_in_and_prepare();

    gem_continuation *cart = begin("cart");
    int64_t start = gem_continuation_start(cart);
    int64_t a = step(cart, GEM_LATEST, append_text, "A");
    set_other(1);
    int64_t between = gem_timestamp();
    set_other(2);
    int64_t ab = step(cart, a, append_text, "B");
    set_other(3);
    int64_t ac = step(cart, a, append_text, "C");
    for (int i = 4; i <= (_i == 2 ? 1000 : 9); i++)
        set_other(i < 9 ? i : 9);
    if (_i == 1) {
        test_kill_stone();
        gem_abort();
    }

    test_login(GEM_SNAPSHOT);
    ck_assert_ptr_eq(gem_find_continuation("cart"), cart);
    ck_assert_str_eq(gem_get_string(named("note"), "text"), "");
    ck_assert_str_eq(text_at(cart, start), "/0");
    ck_assert_str_eq(text_at(cart, a), "A/0");
    ck_assert_str_eq(text_at(cart, between), "A/1");
    ck_assert_str_eq(text_at(cart, ab), "AB/2");
    ck_assert_str_eq(text_at(cart, ac), "AC/3");
    ck_assert_str_eq(text_at(cart, GEM_LATEST), "AC/9");
    ck_assert(!gem_continuation_covers(cart, start - 1));
    ck_assert(!gem_continuation_covers(cart, INT64_MAX));

    ck_assert(gem_commit_continuation(cart, ab));
    test_commit();
    ck_assert_str_eq(gem_get_string(named("note"), "text"), "AB");
    ck_assert_int_eq(gem_get_int(named("other"), "value"), 9);
    ck_assert(!is_open("cart"));
}
END_TEST

START_TEST(it_is_part_of_the_transaction_around_it)
{
    gem_session *first = log_in_and_prepare();

    gem_within(gem_new_continuation("aborted"), GEM_LATEST, append_text, "X");
    ck_assert(!is_open("aborted"));

    gem_continuation *cart = gem_new_continuation("cart");
    int64_t a = gem_within(cart, GEM_LATEST, append_text, "A");
    ck_assert_int_eq(gem_within(cart, a, append_text, "B"), a + 1);
    test_commit();

    gem_within(cart, GEM_LATEST, append_text, "1");
    test_login(GEM_SNAPSHOT);
    step(cart, GEM_LATEST, append_text, "2");
    gem_use(first);
    ck_assert(!gem_commit());
    gem_abort();
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    ck_assert_str_eq(gem_get_string(named("note"), "text"), "AB2");
    ck_assert(is_open("cart"));

    /* As at its start, it is a rollback. */
    ck_assert(gem_commit_continuation(cart, gem_continuation_start(cart)));
    test_commit();
    ck_assert_str_eq(gem_get_string(named("note"), "text"), "");
    gem_roll_back_continuation(begin("cart"));
    test_commit();
    ck_assert(!is_open("cart"));
}
END_TEST

static void copy_other(void *data)
{
    (void)data;
    gem_set(named("note"), "copy", gem_get_int(named("other"), "value"));
}

static void increment_other(void *data)
{
    (void)data;
    gem_set(named("other"), "value", gem_get_int(named("other"), "value") + 1);
}

START_TEST(each_change_is_checked_from_the_view_it_was_made_on)
{
    log_in_and_prepare();

    gem_continuation *cart = begin("cart");
    int64_t a = step(cart, GEM_LATEST, append_text, "A");
    set_other(10);
    int64_t stale = step(cart, a, increment_other, NULL);
    int64_t fresh = step(cart, a, append_text, "B");
    fresh = step(cart, fresh, increment_other, NULL);
    test_kill_stone();
    gem_abort();

    ck_assert(!gem_commit_continuation(cart, stale));
    assert_conflict(GEM_WRITE_WRITE, named("other"));
    gem_set(named("note"), "text", "own");
    ck_assert(!gem_commit_continuation(cart, fresh));
    assert_conflict(GEM_WRITE_WRITE, named("note"));
    gem_abort();
    ck_assert(gem_commit_continuation(cart, fresh));
    test_commit();
    ck_assert_int_eq(gem_get_int(named("other"), "value"), 11);
}
END_TEST

START_TEST(what_a_serializable_page_read_is_checked_until_the_commit)
{
    gem_session *first = log_in_and_prepare();
    gem_continuation *snapshot = begin("snapshot");
    gem_continuation *early = begin("early");
    gem_continuation *late = begin("late");
    step(snapshot, GEM_LATEST, copy_other, NULL);

    test_login(GEM_SERIALIZABLE);
    step(early, GEM_LATEST, copy_other, NULL);
    set_other(1);
    ck_assert(!gem_commit_continuation(early, GEM_LATEST));
    assert_conflict(GEM_READ_WRITE, named("other"));
    step(late, GEM_LATEST, copy_other, NULL);

    gem_session *second = gem_use(first);
    gem_abort();
    ck_assert(gem_commit_continuation(late, GEM_LATEST));
    gem_use(second);
    set_other(2);
    gem_use(first);
    ck_assert(!gem_commit());
    gem_abort();
    ck_assert(gem_commit_continuation(snapshot, GEM_LATEST));
    test_commit();
}
END_TEST

static void use_every_kind(void *data)
{
    gem_object *person = test_box(*(const int *)data);

    gem_set(named("staff"), *(const int *)data, person);
    gem_add(named("queue"), *(const int *)data);
    gem_add(named("bag"), "x");
    gem_add(named("array"), person);
    ck_assert(gem_counter_take(named("stock"), 2, 0));
    gem_set(gem_park(), "last", person);
    gem_set(gem_park(), "scrap", test_box(-1));
    gem_begin_nested();
    ck_assert_int_eq(gem_transaction_level(), 3);
    gem_add(named("queue"), 99);
    gem_abort();
}

static void take_and_move(void *data)
{
    *(gem_object **)data = gem_get_object(gem_park(), "scrap");
    ck_assert_int_eq(gem_as_int(gem_queue_take(named("queue"))), 1);
    ck_assert_int_eq(gem_as_int(gem_queue_take(named("queue"))), 20);
    gem_set(gem_get_object(gem_park(), "last"), "value", 5);
    ck_assert_ptr_eq(gem_get_object(gem_index(named("staff"), "by value"), 5),
                     gem_get_object(named("staff"), 40));
}

static void prepare_every_kind(void)
{
    test_login(GEM_SNAPSHOT);
    gem_new_index(test_publish("staff", gem_new_dict()), "by value", "value");
    gem_add(test_publish("queue", gem_new_queue()), 1);
    gem_counter_add(test_publish("stock", gem_new_counter()), 10);
    test_publish("bag", gem_new_bag());
    test_publish("array", gem_new_array());
}

START_TEST(every_kind_and_indexes_work_inside_and_merge_with_others)
{
    gem_object *scrap;

    prepare_every_kind();
    gem_continuation *cart = begin("cart");
    for (int number = 20; number <= 40; number += 10)
        step(cart, GEM_LATEST, use_every_kind, &number);
    step(cart, GEM_LATEST, take_and_move, &scrap);

    gem_set(named("staff"), 7, test_box(7));
    gem_add(named("bag"), "x");
    gem_counter_add(named("stock"), -5);
    test_commit();
    ck_assert(!gem_commit_continuation(cart, GEM_LATEST));
    assert_conflict(GEM_RC_WRITE_WRITE, named("stock"));

    gem_counter_add(named("stock"), 2);
    gem_add(named("queue"), 2);
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    gem_add(named("queue"), 50);
    test_commit();

    char *seen = test_format("%s", "");
    for (gem_cursor *each = gem_scan(gem_index(named("staff"), "by value")); gem_next(each);)
        seen = test_format("%s%d ", seen, (int)gem_as_int(gem_cursor_key(each)));
    for (gem_cursor *each = gem_scan(named("queue")); gem_next(each);)
        seen = test_format("%s,%d", seen, (int)gem_as_int(gem_cursor_value(each)));
    ck_assert_str_eq(seen, "40 7 20 30 ,2,30,40,50");
    ck_assert_int_eq(gem_size(named("staff")), 4);
    ck_assert_int_eq(gem_size(named("queue")), 4);
    ck_assert_int_eq(gem_size(named("array")), 3);
    ck_assert_int_eq(gem_bag_count(named("bag"), "x"), 4);
    ck_assert_int_eq(gem_counter_value(named("stock")), 1);
    ck_assert_ptr_null(gem_find(gem_id(scrap)));
}
END_TEST

START_TEST(an_index_made_meanwhile_is_a_conflict_and_never_wrong)
{
    prepare_every_kind();
    gem_continuation *cart = begin("cart");
    step(cart, GEM_LATEST, use_every_kind, &(int){20});
    gem_new_index(named("staff"), "another", "value");
    test_commit();
    ck_assert(!gem_commit_continuation(cart, GEM_LATEST));
    assert_conflict(GEM_WRITE_DEPENDENCY, named("staff"));
}
END_TEST

START_TEST(under_locking_what_it_touched_stays_locked_across_restarts)
{
    log_in_and_prepare();

    gem_continuation *cart = begin("cart", .locking = true);
    gem_continuation *rival = begin("rival", .locking = true);
    text_at(cart, GEM_LATEST);
    set_other(1);
    ck_assert_int_eq(gem_within(cart, gem_continuation_start(cart), copy_other, NULL), 0);
    assert_conflict(GEM_READ_WRITE, named("other"));
    step(cart, GEM_LATEST, copy_other, NULL);
    for (int restarts = 0; restarts < 2; restarts++) {
        ck_assert_int_eq(gem_lock(named("note"), GEM_READ_LOCK), GEM_DENIED);
        increment_other(NULL);
        ck_assert(!gem_commit());
        assert_conflict(GEM_WRITE_READ_LOCK, named("other"));
        gem_abort();
        ck_assert_int_gt(gem_within(rival, GEM_LATEST, append_text, "R"), 0);
        ck_assert(!gem_commit());
        assert_conflict(GEM_WRITE_WRITE_LOCK, named("note"));
        test_kill_stone();
        gem_abort();
    }
    step(cart, GEM_LATEST, increment_other, NULL);
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    test_commit();
    ck_assert_int_eq(gem_get_int(named("other"), "value"), 2);
    ck_assert_uint_eq(gem_all_locks(GEM_WRITE_LOCK).count + gem_all_locks(GEM_READ_LOCK).count, 0);
    test_kill_stone();
    gem_abort();
    set_other(3);
}
END_TEST

static void put_in(void *data)
{
    (void)data;
    gem_counter_add(named("stock"), 5);
    gem_add(named("bag"), "x");
    gem_set(gem_park(), "bag", gem_new_bag());
    gem_add(gem_get_object(gem_park(), "bag"), "y");
}

static void take_stock(void *amount)
{
    ck_assert(gem_counter_take(named("stock"), *(const int *)amount, 0));
}

static void take_out(void *data)
{
    take_stock(data);
    ck_assert(gem_remove(named("bag"), "x"));
    ck_assert(gem_remove(gem_get_object(gem_park(), "bag"), "y"));
}

START_TEST(under_locking_a_floor_counts_the_pages_underneath)
{
    prepare_every_kind();
    gem_continuation *cart = begin("cart", .locking = true);
    gem_counter_add(named("stock"), -4);
    test_commit();
    ck_assert_int_eq(gem_within(cart, gem_continuation_start(cart), take_stock, &(int){7}), 0);
    assert_conflict(GEM_RC_WRITE_WRITE, named("stock"));

    step(cart, GEM_LATEST, put_in, NULL);
    step(cart, GEM_LATEST, take_out, &(int){11});
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    test_commit();
    ck_assert_int_eq(gem_counter_value(named("stock")), 0);
    ck_assert_int_eq(gem_size(named("bag")), 0);
}
END_TEST

START_TEST(only_the_stone_judges_a_gems_unanswered_commits)
{
    bool refused = _i == 0;
    gem_session *plain = log_in_and_prepare();
    gem_continuation *cart = begin("cart");
    step(cart, GEM_LATEST, append_text, "A");

    gem_session *gem = session_new(NULL, test_repository()->path, "gem");
    struct pipeline *pipeline = pipeline_new(gem);
    ck_assert(pipeline_login(pipeline));
    struct transaction *transaction = transaction_new(gem);
    ck_assert(pipeline_begin(pipeline, transaction, GEM_SERIALIZABLE, false, &gem->holdings));
    transaction_use(transaction);
    copy_other(NULL);
    if (refused) {
        gem_use(plain);
        set_other(1);
        gem_use(gem);
    }
    ck_assert_uint_ne(pipeline_submit(pipeline, transaction), 0);
    transaction_end(transaction, false);

    ck_assert(pipeline_begin(pipeline, transaction, GEM_SERIALIZABLE, false, &gem->holdings));
    /* Through the socket, the question for the view has made the stone judge the commit already. */
    if (session_shares_memory(gem))
        ck_assert_uint_lt(transaction->view.own_sequence, gem->sequence);
    ck_assert_int_eq(gem_commit_continuation(cart, GEM_LATEST), refused);
    talloc_free(gem);
}
END_TEST

START_TEST(a_transient_one_ends_with_the_stone)
{
    log_in_and_prepare();
    step(begin("transient", .transient = true, .locking = true), GEM_LATEST, append_text, "T");
    begin("lasting");
    test_kill_stone();
    ck_assert(!is_open("transient"));
    ck_assert(is_open("lasting"));
    append_text("free");
    test_commit();
}
END_TEST

START_TEST(they_expire_by_age_and_by_history_and_leave_nothing)
{
    test_stone_settings(_i == 0 ? "continuation-history = 20\n" : "continuation-lifetime = 1s\n");
    log_in_and_prepare();

    gem_continuation *cart = gem_new_continuation("cart", .locking = true);
    gem_object *note = named("note");
    step(cart, GEM_LATEST, append_text, "A");
    if (_i == 0) {
        for (int i = 0; i < 10; i++)
            set_other(i);
        ASSERT_CONTAINS(GEMPOOL(test_repository(), "status").out,
                        "continuations: 1 open, holding 11 commits");
        for (int i = 0; i < 10; i++)
            set_other(i);
    }
    ck_assert_int_ne(gem_lock_wait(note, GEM_WRITE_LOCK, 30000), GEM_TIMED_OUT);
    WAIT_UNTIL(!is_open("cart"));
    gem_remove(gem_root(), "note");
    test_commit();
    WAIT_UNTIL(gem_collect(NULL, NULL).live == 1);
}
END_TEST

static void keep_note(void *data)
{
    (void)data;
    gem_set(gem_root(), "kept", named("note"));
}

START_TEST(the_collector_keeps_what_any_timestamp_can_reach)
{
    log_in_and_prepare();

    gem_continuation *cart = begin("cart");
    gem_remove(gem_root(), "note");
    test_commit();
    test_kill_stone();
    ck_assert_int_eq(gem_collect(NULL, NULL).freed, 0);
    step(cart, gem_continuation_start(cart), keep_note, NULL);
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    test_commit();
    ck_assert_str_eq(gem_get_string(named("kept"), "text"), "");
}
END_TEST

static void set_other_within(void *value)
{
    gem_set(named("other"), "value", *(const int *)value);
}

START_TEST(the_collector_keeps_a_dropped_collections_index_that_a_page_kept_up)
{
    log_in_and_prepare();
    gem_object *dropped = test_publish("dropped", gem_new_dict());
    gem_new_index(dropped, "by value", "value");
    gem_set(dropped, 1, named("other"));
    test_commit();
    gem_remove(gem_root(), "dropped");
    test_commit();

    /* With the value as it was, the page relies on the index without writing it. */
    gem_continuation *cart = begin("cart", .locking = true);
    step(cart, GEM_LATEST, set_other_within, &_i);
    ck_assert_int_eq(gem_collect(NULL, NULL).outcome, GEM_COLLECTED);
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    test_commit();
    ck_assert_int_eq(gem_get_int(named("other"), "value"), _i);
    WAIT_UNTIL(gem_collect(NULL, NULL).live == 2);
}
END_TEST

static gem_continuation *the_cart(void)
{
    return gem_find_continuation("cart");
}

static void within(gem_callback *body)
{
    gem_within(the_cart(), GEM_LATEST, body, NULL);
}

MISUSE(write_and_fail, append_text("lost"); gem_raise("Oops", "failed"))
MISUSE(commit, gem_commit())
MISUSE(enter_again, within(commit))
MISUSE(fail_inside, within(write_and_fail))
MISUSE(commit_inside, within(commit))
MISUSE(enter_twice, within(enter_again))
MISUSE(same_name, gem_new_continuation("cart"))
MISUSE(later_options, gem_new_continuation_with(&(gem_continuation_options){.name = "odd"}, 64))
MISUSE(no_park, gem_park())
MISUSE(none, gem_within(NULL, GEM_LATEST, commit, NULL))
MISUSE(too_early, gem_within(the_cart(), 1, commit, NULL))
MISUSE(too_late, gem_commit_continuation(the_cart(), INT64_MAX))
MISUSE(ended, gem_continuation *cart = the_cart(); gem_roll_back_continuation(cart);
       gem_continuation_start(cart))
MISUSE(outside, gem_set_mode(GEM_MANUAL); the_cart())
MISUSE(too_many, for (;;) gem_within(the_cart(), gem_continuation_start(the_cart()), append_text, "x"))

START_TEST(misuse_raises_and_leaves_the_transaction_as_it_was)
{
    static const struct test_misuse misuses[] = {
        {fail_inside, "Oops", "failed"},
        {commit_inside, GEM_USAGE_ERROR, "inside gem_within"},
        {enter_twice, GEM_USAGE_ERROR, "inside gem_within"},
        {same_name, GEM_USAGE_ERROR, "already"},
        {later_options, GEM_USAGE_ERROR, "newer gempool"},
        {no_park, GEM_USAGE_ERROR, "inside gem_within"},
        {none, GEM_TYPE_ERROR, "NULL"},
        {too_early, GEM_RANGE_ERROR, "not a timestamp"},
        {too_late, GEM_RANGE_ERROR, "not a timestamp"},
        {too_many, GEM_LIMIT_ERROR, "1022 pages"},
        {ended, GEM_DEAD_OBJECT, "ended"},
    };

    log_in_and_prepare();
    begin("cart");
    gem_set(named("other"), "value", 5);
    for (size_t i = 0; i < sizeof misuses / sizeof misuses[0]; i++) {
        test_raises(misuses[i].body, NULL, misuses[i].class_name, misuses[i].text);
        ck_assert_int_eq(gem_transaction_level(), 1);
        ck_assert_int_eq(gem_get_int(named("other"), "value"), 5);
        ck_assert_str_eq(gem_get_string(named("note"), "text"), "");
    }
    test_raises(outside, NULL, GEM_USAGE_ERROR, "outside a transaction");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/continuations");
    TCase *tests = test_case(suite, "continuations");

    tcase_add_loop_test(tests, every_future_stays_readable_and_one_is_committed, 0, 3);
    tcase_add_test(tests, it_is_part_of_the_transaction_around_it);
    tcase_add_test(tests, each_change_is_checked_from_the_view_it_was_made_on);
    tcase_add_test(tests, what_a_serializable_page_read_is_checked_until_the_commit);
    tcase_add_test(tests, every_kind_and_indexes_work_inside_and_merge_with_others);
    tcase_add_test(tests, an_index_made_meanwhile_is_a_conflict_and_never_wrong);
    tcase_add_test(tests, under_locking_what_it_touched_stays_locked_across_restarts);
    tcase_add_test(tests, under_locking_a_floor_counts_the_pages_underneath);
    tcase_add_loop_test(tests, only_the_stone_judges_a_gems_unanswered_commits, 0, 2);
    tcase_add_test(tests, a_transient_one_ends_with_the_stone);
    tcase_add_loop_test(tests, they_expire_by_age_and_by_history_and_leave_nothing, 0, 2);
    tcase_add_test(tests, the_collector_keeps_what_any_timestamp_can_reach);
    tcase_add_loop_test(tests, the_collector_keeps_a_dropped_collections_index_that_a_page_kept_up, 0, 2);
    tcase_add_test(tests, misuse_raises_and_leaves_the_transaction_as_it_was);
    return suite;
}
