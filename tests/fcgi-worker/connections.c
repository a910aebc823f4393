/* Connections come, stall and go, and none can hold up the rest or grow without bound (invariant 8). */
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "tests/fcgi-worker/echo.h"

#define TEXT(text) ((struct slice){(const uint8_t *)(text), strlen(text)})

static size_t connections(void)
{
    return fcgi_server_connections(echo.server);
}

static int connect_and_hold(void)
{
    int fd = peer_connect(echo.port);
    int before = echo.held_count;

    PEER_SEND(fd, PEER_REQUEST("kept", "HOLD=yes"));
    TURN_UNTIL(echo.held_count > before);
    return fd;
}

static int connect_and_send_half(void)
{
    int fd = peer_connect(echo.port);

    PEER_SEND(fd, PEER_HEAD(true, "NAME=half"));
    return fd;
}

static void finish_half(int fd)
{
    struct buffer end = peer_bytes();

    peer_add_record(&end, FCGI_STDIN, 1, NULL, 0);
    ck_assert_str_eq(peer_ask(fd, end), "half:");
}

static void on_signal(int number)
{
    (void)number;
}

START_TEST(signal_dispositions_are_left_as_they_were)
{
    signal(SIGPIPE, SIG_DFL);
    signal(SIGTERM, SIG_DFL);
    signal(SIGUSR1, on_signal);
    echo_start((struct fcgi_limits){0});
    ck_assert(signal(SIGPIPE, SIG_DFL) == SIG_DFL);
    ck_assert(signal(SIGTERM, SIG_DFL) == SIG_DFL);
    ck_assert(signal(SIGUSR1, SIG_DFL) == on_signal);
}
END_TEST

/* The client closes, resets, or does both, and the loop has or has not seen it. */
START_TEST(a_request_outlives_its_connection)
{
    signal(SIGPIPE, SIG_DFL);
    echo_start((struct fcgi_limits){0});

    int fd = connect_and_hold();
    if ((_i & 1) != 0)
        shutdown(fd, SHUT_WR);
    if ((_i & 2) != 0)
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    close(fd);
    if ((_i & 4) != 0)
        echo_turn_until_idle();
    ck_assert_uint_eq(connections(), 1);
    ck_assert_mem_eq(echo.held[0]->body.data, "kept", 4);
    ck_assert_str_eq(echo.held[0]->params[1], "HOLD=yes");
    fcgi_reply(echo.held[0], TEXT("late"));
    TURN_UNTIL(connections() == 0);
    echo_check_serving();
}
END_TEST

START_TEST(held_requests_end_in_any_order_and_never_time_out)
{
    echo_start((struct fcgi_limits){.idle_ms = 20});

    int first = connect_and_hold();
    int second = connect_and_hold();
    int idle = peer_connect(echo.port);
    int half = connect_and_send_half();
    shutdown(first, SHUT_WR);
    ck_assert_int_eq(peer_read(half).type, 0);

    fcgi_reply(echo.held[1], TEXT("second"));
    ck_assert_str_eq(peer_read(second).text, "second");
    fcgi_reply(echo.held[0], TEXT("first"));
    ck_assert_str_eq(peer_read(first).text, "first");
    ck_assert_str_eq(peer_ask(idle, PEER_REQUEST("", "NAME=idle")), "idle:");
}
END_TEST

START_TEST(an_unread_reply_blocks_nobody_and_arrives_whole_later)
{
    echo_start((struct fcgi_limits){0});

    int slow = peer_connect(echo.port);
    PEER_SEND(slow, PEER_REQUEST("", "SIZE=20000000"));
    TURN_UNTIL(echo.delivered == 1);
    echo_check_serving();
    ck_assert_uint_eq(strspn(peer_read(slow).text, "x"), 20000000);
    ck_assert_str_eq(peer_ask(slow, PEER_REQUEST("", "NAME=again")), "again:");
}
END_TEST

START_TEST(a_reply_that_is_never_read_is_dropped)
{
    echo_start((struct fcgi_limits){.idle_ms = 50});
    PEER_SEND(peer_connect(echo.port), PEER_REQUEST("", "SIZE=20000000"));
    TURN_UNTIL(echo.delivered == 1 && connections() == 0);
}
END_TEST

START_TEST(unread_replies_are_bounded_and_give_way)
{
    size_t most = 0;

    echo_start((struct fcgi_limits){0});
    for (int i = 1; i <= 6; i++) {
        PEER_SEND(peer_connect(echo.port), PEER_REQUEST("", "SIZE=25000000"));
        TURN_UNTIL(echo.delivered == i);
        most = talloc_total_size(echo.server) > most ? talloc_total_size(echo.server) : most;
    }
    ck_assert_uint_lt(most, 100000000);
    echo_check_serving();
}
END_TEST

static struct buffer large_head(void)
{
    struct buffer bytes = PEER_HEAD(true, "CONTENT_LENGTH=40000000", "SIZE=2");

    peer_add_stream(&bytes, FCGI_STDIN, "b", 1);
    return bytes;
}

START_TEST(large_bodies_take_turns_and_stalled_ones_give_way)
{
    struct buffer request = large_head();
    int stalled[2];

    echo_start((struct fcgi_limits){.body_limit = 40000000});
    for (int i = 0; i < 2; i++) {
        stalled[i] = peer_connect(echo.port);
        PEER_SEND(stalled[i], large_head());
    }
    echo_check_serving();
    ck_assert(!peer_is_closed(stalled[0]));

    peer_add_stream(&request, FCGI_STDIN, talloc_zero_size(test_context(), 39999999), 39999999);
    peer_add_record(&request, FCGI_STDIN, 1, NULL, 0);
    ck_assert_str_eq(peer_ask(peer_connect(echo.port), request), "xx");
    ck_assert(peer_is_closed(stalled[0]) || peer_is_closed(stalled[1]));
}
END_TEST

START_TEST(idle_and_half_sent_connections_give_way_at_the_limit)
{
    echo_start((struct fcgi_limits){.max_connections = 4});

    int held = connect_and_hold();
    for (int i = 0; i < 3; i++)
        ck_assert_int_ge(_i == 0 ? peer_connect(echo.port) : connect_and_send_half(), 0);
    TURN_UNTIL(connections() == 4);
    ck_assert_str_eq(peer_ask(peer_connect(echo.port), PEER_REQUEST("", "NAME=new")), "new:");
    ck_assert_uint_eq(connections(), 4);
    fcgi_reply(echo.held[0], TEXT("safe"));
    ck_assert_str_eq(peer_read(held).text, "safe");
}
END_TEST

START_TEST(trickling_does_not_keep_a_place_at_the_limit)
{
    echo_start((struct fcgi_limits){.max_connections = 1});

    struct buffer drop = peer_bytes();
    int slow = connect_and_send_half();
    int newcomer = peer_connect(echo.port);
    peer_add_stream(&drop, FCGI_STDIN, "b", 1);
    PEER_SEND(newcomer, PEER_REQUEST("", "NAME=new"));
    TURN_UNTIL((peer_send_bytes(slow, drop), peer_has_input(newcomer)));
    ck_assert_str_eq(peer_read(newcomer).text, "new:");
}
END_TEST

START_TEST(running_out_of_descriptors_does_not_spin)
{
    struct rlimit limit;

    echo_start((struct fcgi_limits){0});

    int fd = peer_connect(echo.port);
    PEER_SEND(fd, PEER_REQUEST("", "NAME=patient"));
    ck_assert_int_eq(getrlimit(RLIMIT_NOFILE, &limit), 0);
    ck_assert_int_eq(setrlimit(RLIMIT_NOFILE, &(struct rlimit){(rlim_t)fd + 1, limit.rlim_max}), 0);
    for (int64_t end = clock_ms() + 200; clock_ms() < end;)
        echo_turn();
    ck_assert_int_eq(setrlimit(RLIMIT_NOFILE, &limit), 0);
    ck_assert_int_eq(echo.delivered, 0);
    ck_assert_int_lt(echo.turns, 100);
    ck_assert_str_eq(peer_read(fd).text, "patient:");
}
END_TEST

START_TEST(stopping_leaves_the_listener_to_its_other_holder)
{
    echo_start((struct fcgi_limits){0});

    int kept = peer_connect(echo.port);
    int shared = dup(echo.listener);
    TURN_UNTIL(connections() == 1);
    fcgi_server_stop_accepting(echo.server);
    close(echo.listener);
    peer_connect(echo.port);
    ck_assert_str_eq(peer_ask(kept, PEER_REQUEST("", "NAME=kept")), "kept:");
    ck_assert_uint_eq(connections(), 1);
    ck_assert_int_ge(accept(shared, NULL, NULL), 0);
}
END_TEST

START_TEST(closing_idle_connections_fails_no_request)
{
    echo_start((struct fcgi_limits){0});

    int idle = peer_connect(echo.port);
    int unread = peer_connect(echo.port);
    int silent = peer_connect(echo.port);
    int half = connect_and_send_half();
    int held = connect_and_hold();
    peer_ask(idle, PEER_REQUEST("", "NAME=a"));
    peer_ask(unread, PEER_REQUEST("", "NAME=a"));
    PEER_SEND(unread, PEER_REQUEST("", "NAME=unread"));

    fcgi_server_close_idle(echo.server);
    ck_assert(peer_is_closed(idle));
    ck_assert_str_eq(peer_read(unread).text, "unread:");
    finish_half(half);
    fcgi_reply(echo.held[0], TEXT("held"));
    ck_assert_str_eq(peer_read(held).text, "held");
    ck_assert_int_eq(peer_read(silent).type, 0);
    ck_assert_uint_eq(connections(), 0);
}
END_TEST

START_TEST(freeing_the_server_closes_everything)
{
    echo_start((struct fcgi_limits){0});

    int half = connect_and_send_half();
    int held = connect_and_hold();
    talloc_free(echo.server);
    ck_assert_int_eq(peer_read(half).type, 0);
    ck_assert_int_eq(peer_read(held).type, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("FastCGI connections");
    TCase *tests = test_case(suite, "invariant 8");

    tcase_add_test(tests, signal_dispositions_are_left_as_they_were);
    tcase_add_loop_test(tests, a_request_outlives_its_connection, 0, 8);
    tcase_add_test(tests, held_requests_end_in_any_order_and_never_time_out);
    tcase_add_test(tests, an_unread_reply_blocks_nobody_and_arrives_whole_later);
    tcase_add_test(tests, a_reply_that_is_never_read_is_dropped);
    tcase_add_test(tests, unread_replies_are_bounded_and_give_way);
    tcase_add_test(tests, large_bodies_take_turns_and_stalled_ones_give_way);
    tcase_add_loop_test(tests, idle_and_half_sent_connections_give_way_at_the_limit, 0, 2);
    tcase_add_test(tests, trickling_does_not_keep_a_place_at_the_limit);
    tcase_add_test(tests, running_out_of_descriptors_does_not_spin);
    tcase_add_test(tests, stopping_leaves_the_listener_to_its_other_holder);
    tcase_add_test(tests, closing_idle_connections_fails_no_request);
    tcase_add_test(tests, freeing_the_server_closes_everything);
    return suite;
}
