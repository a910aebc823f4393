/* Notify sets, signals between sessions, and backlogs. */
#include <poll.h>

#include "tests/concurrency/rivals.h"

enum {
    PATIENCE_MS = 50000,
    THRESHOLD = 5
};

static gem_object *box;
static gem_object *other;
static char *heard;

static void on_change(gem_object *const *changed, size_t count, void *data)
{
    (void)data;
    for (size_t i = 0; i < count; i++)
        heard = test_format("%s%s;", heard,
                            changed[i] == box     ? "box"
                            : changed[i] == other ? "other"
                                                  : "root");
}

static void on_signal(int64_t sender, int64_t number, const char *text, void *data)
{
    (void)data;
    if (strcmp(text, "raise") == 0)
        gem_raise("Trouble", "signal %d", (int)number);
    if (strcmp(text, "dispatch") == 0)
        gem_dispatch_events(0);
    if (strcmp(text, "ping") == 0)
        gem_send_signal(sender, number + 1, "pong");
    if (*text != '\0')
        heard = test_format("%s%d %s;", heard, (int)number, text);
}

static void set_up(void)
{
    rivals_login(GEM_SNAPSHOT);
    box = test_publish("box", test_box(0));
    other = test_publish("other", test_box(0));
    rivals_catch_up();
    gem_on_change(on_change, NULL);
    gem_on_signal(on_signal, NULL);
    heard = test_format("%s", "");
}

static bool readable(int timeout_ms)
{
    return poll(&(struct pollfd){gem_event_fd(), POLLIN, 0}, 1, timeout_ms) == 1;
}

/* What the first session's handlers have been told since it last asked. A signal to itself marks the end. */
static const char *told(void)
{
    IN(first, gem_send_signal(gem_session_number(), 0, "end"));
    while (strstr(heard, "0 end;") == NULL)
        ck_assert_int_gt(gem_dispatch_events(PATIENCE_MS), 0);

    char *text = heard;
    *strstr(text, "0 end;") = '\0';
    heard = test_format("%s", "");
    return text;
}

static void change(gem_object *object)
{
    IN(second, gem_set(object, "value", value_of(object) + 1), test_commit());
    gem_use(first);
}

START_TEST(only_committed_changes_to_watched_objects_are_told)
{
    set_up();
    gem_watch(box);
    gem_watch(gem_root());
    gem_abort();
    ck_assert(gem_is_watched(box) && !gem_is_watched(other));
    IN(second, gem_set(box, "value", 9), gem_abort());
    change(other);
    ck_assert_str_eq(told(), "");
    change(box);
    ck_assert_str_eq(told(), "box;");
    ck_assert_int_eq(value_of(box), 0);

    gem_abort();
    test_publish("own", test_box(0));
    ck_assert_str_eq(told(), "root;");
    change(box);
    gem_unwatch(box);
    ck_assert_str_eq(told(), "");
    gem_unwatch_all();
    test_publish("more", test_box(0));
    ck_assert_str_eq(told(), "");
}

START_TEST(a_session_that_does_not_listen_is_told_of_many_changes_as_few)
{
    set_up();
    gem_watch_elements(gem_root());
    for (int i = 0; i < 20; i++)
        change(box);
    change(other);
    WAIT_UNTIL((gem_dispatch_events(0), strstr(heard, "other") != NULL));
    ck_assert_str_eq(heard, "box;box;other;");
}

START_TEST(the_descriptor_is_readable_even_if_another_call_took_the_event_in)
{
    set_up();
    gem_watch(box);
    ck_assert_int_eq(gem_dispatch_events(0), 0);
    ck_assert(!readable(0));
    change(box);
    ck_assert(readable(PATIENCE_MS));
    test_publish("round trip", test_box(0));
    ck_assert(readable(0));
    ck_assert_int_eq(gem_dispatch_events(0), 1);
    ck_assert(!readable(0));
    ck_assert_int_eq(gem_dispatch_events(5), 0);
}

START_TEST(a_new_stone_is_given_the_notify_set_and_everything_counts_as_changed)
{
    set_up();
    gem_watch(box);
    int fd = gem_event_fd();
    test_kill_stone();
    ck_assert(readable(PATIENCE_MS));
    ck_assert_str_eq(told(), "box;");
    ck_assert_int_eq(gem_event_fd(), fd);
    IN(second, gem_abort(), change(box));
    ck_assert(readable(PATIENCE_MS));
    ck_assert_str_eq(told(), "box;");
}

static void answer_a_ping(int parent)
{
    test_login(GEM_SNAPSHOT);
    gem_on_signal(on_signal, NULL);
    ck_assert_int_eq(gem_send_signal(parent, gem_session_number(), "ready"), GEM_DELIVERED);
    ck_assert_int_eq(gem_dispatch_events(-1), 1);
}

static void ping_sender(int64_t sender, int64_t number, const char *text, void *data)
{
    (void)data;
    ck_assert_str_eq(text, "ready");
    ck_assert_int_eq(sender, number);
    gem_on_signal(on_signal, NULL);
    ck_assert_int_eq(gem_send_signal(sender, -42, "ping"), GEM_DELIVERED);
}

START_TEST(a_signal_carries_its_sender_number_and_text_between_processes)
{
    set_up();
    gem_on_signal(ping_sender, NULL);
    pid_t child = test_fork(answer_a_ping, (int)gem_session_number());
    while (*heard == '\0')
        ck_assert_int_gt(gem_dispatch_events(PATIENCE_MS), 0);
    ck_assert_str_eq(heard, "-41 pong;");
    test_join(child);
}

MISUSE(say_too_much, gem_send_signal(1, 0, test_format("%*s", GEM_SIGNAL_TEXT_LIMIT + 1, "")))

START_TEST(signals_arrive_in_order_up_to_a_bound)
{
    set_up();
    int64_t receiver = gem_session_number();
    gem_use(second);
    ck_assert_int_eq(gem_send_signal(12345, 0, "x"), GEM_NO_SUCH_SESSION);
    test_raises(say_too_much, NULL, GEM_LIMIT_ERROR, "4096 bytes");
    for (int i = 1; i <= GEM_SIGNAL_QUEUE_LIMIT; i++)
        ck_assert_int_eq(gem_send_signal(receiver, i, i % 400 == 0 ? "x" : NULL), GEM_DELIVERED);
    ck_assert_int_eq(gem_send_signal(receiver, 0, "lost"), GEM_SIGNAL_QUEUE_FULL);

    gem_use(first);
    for (int left = GEM_SIGNAL_QUEUE_LIMIT; left > 0;)
        left -= gem_dispatch_events(PATIENCE_MS);
    ck_assert_str_eq(told(), "400 x;800 x;");
}

static void on_error(const gem_exception *exception, void *data)
{
    (void)data;
    heard = test_format("%s%s;", heard, gem_exception_class(exception));
}

MISUSE(dispatch, gem_dispatch_events(PATIENCE_MS))

START_TEST(a_handlers_error_goes_to_the_error_handler_or_the_caller_and_loses_no_event)
{
    set_up();
    gem_send_signal(gem_session_number(), 1, "raise");
    gem_send_signal(gem_session_number(), 2, "after");
    test_raises(dispatch, NULL, "Trouble", "signal 1");
    ck_assert(readable(0));
    ck_assert_str_eq(told(), "2 after;");

    gem_on_event_error(on_error, NULL);
    gem_send_signal(gem_session_number(), 3, "raise");
    gem_send_signal(gem_session_number(), 4, "dispatch");
    ck_assert_str_eq(told(), "Trouble;UsageError;");
}

static void set_up_backlog(const char *timeout)
{
    test_stone_settings(test_format("backlog-threshold = %d\nbacklog-timeout = %s\n", THRESHOLD, timeout));
    set_up();
}

static void fall_behind(void)
{
    for (int i = 0; i <= THRESHOLD; i++)
        change(box);
}

static gem_handling catch_up(const gem_exception *exception, void *signalled)
{
    ck_assert_str_eq(gem_exception_class(exception), GEM_TRANSACTION_BACKLOG);
    ++*(int *)signalled;
    if (gem_transaction_level() > 0)
        ck_assert(gem_continue());
    else
        gem_abort();
    return GEM_RESUME;
}

MISUSE(read_box, value_of(box))

START_TEST(a_backlog_is_signalled_only_where_it_is_enabled)
{
    bool inside = _i % 2 == 0;
    int signalled = 0;

    set_up_backlog("1h");
    gem_set_option(GEM_OPTION_SHARED_MEMORY, _i / 2);
    gem_set_mode(inside ? GEM_AUTOMATIC : GEM_MANUAL);
    gem_set_option(inside ? GEM_OPTION_BACKLOG_OUTSIDE : GEM_OPTION_BACKLOG_INSIDE, 1);
    gem_set(other, "value", 7);
    gem_dispatch_events(0);
    fall_behind();
    ck_assert(readable(PATIENCE_MS));
    ASSERT_CONTAINS(
        GEMPOOL_OK(test_repository(), "sessions", "--json"),
        test_format("\"state\":\"%s\",\"behind\":%d,", inside ? "transaction" : "outside", THRESHOLD + 1));
    gem_guard(read_box, catch_up, &signalled);
    ck_assert_int_eq(signalled, 0);

    gem_set_option(inside ? GEM_OPTION_BACKLOG_INSIDE : GEM_OPTION_BACKLOG_OUTSIDE, 1);
    WAIT_UNTIL((gem_guard(read_box, catch_up, &signalled), signalled > 0));
    gem_guard(read_box, catch_up, &signalled);
    ck_assert_int_eq(signalled, 1);
    ck_assert_int_eq(value_of(box), THRESHOLD + 1);
    ck_assert_int_eq(value_of(other), inside ? 7 : 0);
}

MISUSE(abort_it, gem_abort())

START_TEST(a_waiting_session_takes_a_backlog_through_its_handler)
{
    set_up_backlog("1h");
    gem_set_mode(GEM_MANUAL);
    gem_set_option(GEM_OPTION_BACKLOG_OUTSIDE, 1);
    gem_on_backlog(abort_it, NULL);
    fall_behind();
    ck_assert_int_eq(gem_dispatch_events(PATIENCE_MS), 1);
    ck_assert_int_eq(value_of(box), THRESHOLD + 1);
}

START_TEST(only_a_view_outside_a_transaction_is_lost_by_ignoring_a_backlog)
{
    set_up_backlog("10ms");
    gem_session *viewless = test_login(GEM_SNAPSHOT);
    gem_set_mode(GEM_TRANSACTIONLESS);
    ASSERT_CONTAINS(gem_class_of(box), "Box");
    gem_lock(gem_root(), GEM_READ_LOCK);
    IN(third, gem_set(other, "value", 7));
    IN(first, gem_set_mode(GEM_MANUAL));
    fall_behind();

    WAIT_UNTIL(gem_guard(read_box, NULL, NULL) != NULL);
    test_raises(read_box, NULL, GEM_VIEW_LOST, "backlog-timeout");
    gem_abort();
    ck_assert_int_eq(value_of(box), THRESHOLD + 1);
    IN(third, ck_assert_int_eq(value_of(box), 0));
    test_commit();
    IN(viewless, ck_assert_int_eq(value_of(other), 7));
    ck_assert_int_eq(gem_any_lock(gem_root()), GEM_READ_LOCK);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/events");
    TCase *tests = test_case(suite, "events");

    tcase_add_test(tests, only_committed_changes_to_watched_objects_are_told);
    tcase_add_test(tests, a_session_that_does_not_listen_is_told_of_many_changes_as_few);
    tcase_add_test(tests, the_descriptor_is_readable_even_if_another_call_took_the_event_in);
    tcase_add_test(tests, a_new_stone_is_given_the_notify_set_and_everything_counts_as_changed);
    tcase_add_test(tests, a_signal_carries_its_sender_number_and_text_between_processes);
    tcase_add_test(tests, signals_arrive_in_order_up_to_a_bound);
    tcase_add_test(tests, a_handlers_error_goes_to_the_error_handler_or_the_caller_and_loses_no_event);
    tcase_add_loop_test(tests, a_backlog_is_signalled_only_where_it_is_enabled, 0, 4);
    tcase_add_test(tests, a_waiting_session_takes_a_backlog_through_its_handler);
    tcase_add_test(tests, only_a_view_outside_a_transaction_is_lost_by_ignoring_a_backlog);
    return suite;
}
