/* The transport speaks FastCGI, and lets nothing unchecked reach libfcgi or the application. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "tests/fcgi-worker/echo.h"

static int start_and_connect(void)
{
    echo_start((struct fcgi_limits){0});
    return peer_connect(echo.port);
}

static char *repeated(char letter, size_t count)
{
    return memset(talloc_zero_size(test_context(), count + 1), letter, count);
}

/* This pins libfcgi's semi-private ipcFd and keepConnection. */
START_TEST(kept_connections_are_all_served_in_any_order)
{
    int fds[8];

    echo_start((struct fcgi_limits){0});
    for (int i = 0; i < 8; i++)
        fds[i] = peer_connect(echo.port);
    for (int round = 0; round < 3; round++) {
        for (int i = 0; i < 8; i++)
            PEER_SEND(fds[i], PEER_REQUEST(round == 1 ? "" : "body", test_format("NAME=%d.%d", round, i)));
        for (int i = 7; i >= 0; i--)
            ck_assert_str_eq(peer_read(fds[i]).text,
                             test_format("%d.%d:%s", round, i, round == 1 ? "" : "body"));
    }
    ck_assert_uint_eq(fcgi_server_connections(echo.server), 8);
}
END_TEST

/* libfcgi would take the padding of some records for more records, which nothing has checked. */
START_TEST(any_record_may_be_padded)
{
    int fd = start_and_connect();
    struct buffer plain = PEER_REQUEST("body", "NAME=padded");
    struct buffer padded = peer_bytes();

    for (size_t at = 0, index = 0; at < plain.size; index++) {
        FCGI_Header *header = (FCGI_Header *)(plain.data + at);
        size_t size = sizeof *header + header->contentLengthB0 + header->paddingLength;
        size_t more = index == (size_t)_i ? 16 : 0;
        header->paddingLength += (unsigned char)more;
        buffer_add(&padded, header, size);
        buffer_add(&padded, repeated('x', more), more);
        at += size;
    }
    for (int round = 0; round < 2; round++)
        ck_assert_str_eq(peer_ask(fd, padded), "padded:body");
}
END_TEST

START_TEST(a_connection_that_is_not_kept_closes_without_lingering)
{
    int fd = start_and_connect();
    struct buffer request = PEER_HEAD(false, "NAME=once");
    int64_t started = clock_ms();

    peer_add_record(&request, FCGI_STDIN, 1, NULL, 0);
    ck_assert_str_eq(peer_ask(fd, request), "once:");
    ck_assert_uint_eq(fcgi_server_connections(echo.server), 0);
    ck_assert_int_eq(peer_read(fd).type, 0);
    ck_assert_int_lt(clock_ms() - started, 1900);
}
END_TEST

START_TEST(sizes_around_libfcgis_buffers_go_through_whole)
{
    int fd = start_and_connect();

    for (size_t size = 8100; size < 8220; size++) {
        const char *body = repeated('b', size);
        ck_assert(strcmp(peer_ask(fd, PEER_REQUEST(body, "NAME=")) + 1, body) == 0);
        ck_assert_uint_eq(strlen(peer_ask(fd, PEER_REQUEST("", test_format("SIZE=%zu", size)))), size);
    }
    ck_assert_uint_eq(strlen(peer_ask(fd, PEER_REQUEST(repeated('b', 1 << 20), "NAME="))), 1 + (1 << 20));
    ck_assert_uint_eq(strlen(peer_ask(fd, PEER_REQUEST("", test_format("NAME=%s", repeated('n', 70000))))),
                      70001);
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("", "SIZE=0")), "");
}
END_TEST

/* Each stall would cost 40 ms, or 4 s in all. */
START_TEST(pieces_do_not_wait_for_delayed_acks)
{
    int fd = start_and_connect();
    struct buffer request = PEER_REQUEST("body", "SIZE=12000");
    int64_t started = clock_ms();

    ck_assert_int_eq(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){0}, sizeof(int)), 0);
    for (int i = 0; i < 100; i++) {
        ck_assert(peer_send(fd, request.data, 20) && peer_send(fd, request.data + 20, request.size - 20));
        ck_assert_uint_eq(peer_read(fd).size, 12000);
    }
    ck_assert_int_lt(clock_ms() - started, 2000);
}
END_TEST

START_TEST(requests_sent_ahead_are_answered_in_order)
{
    int fd = start_and_connect();
    struct buffer all = peer_bytes();

    for (int i = 0; i < 5; i++) {
        struct buffer one = PEER_REQUEST("x", test_format("NAME=%d", i));
        buffer_add(&all, one.data, one.size);
    }
    PEER_SEND(fd, all);
    shutdown(fd, SHUT_WR);
    for (int i = 0; i < 5; i++)
        ck_assert_str_eq(peer_read(fd).text, test_format("%d:x", i));
    ck_assert_int_eq(peer_read(fd).type, 0);
}
END_TEST

START_TEST(an_aborted_body_is_never_delivered)
{
    int fd = start_and_connect();
    struct buffer request = PEER_HEAD(true, "NAME=half");

    peer_add_stream(&request, FCGI_STDIN, "amount=1", 8);
    peer_add_record(&request, FCGI_ABORT_REQUEST, 1, NULL, 0);
    peer_add_record(&request, FCGI_STDIN, 1, NULL, 0);
    ck_assert_str_eq(peer_ask(fd, request), "");
    ck_assert_int_eq(echo.delivered, 0);
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("new", "NAME=next")), "next:new");
}
END_TEST

static struct buffer with_raw_params(const char *pairs, size_t size)
{
    struct buffer bytes = peer_bytes();

    peer_add_begin(&bytes, 1, FCGI_RESPONDER, true);
    peer_add_stream(&bytes, FCGI_PARAMS, pairs, size);
    peer_add_record(&bytes, FCGI_PARAMS, 1, NULL, 0);
    peer_add_record(&bytes, FCGI_STDIN, 1, NULL, 0);
    return bytes;
}

static struct buffer malformed_request(int kind)
{
    struct buffer bytes = peer_bytes();

    switch (kind) {
    case 0:
        return with_raw_params("\xff\xff\xff\xff\xff\xff\xff\xffNAME", 12); /* libfcgi would abort */
    case 1:
        return with_raw_params("\x04", 1);
    case 2:
        return with_raw_params("\x01\x02Na\0", 5);
    case 3:
        return with_raw_params(repeated('\0', 20000), 20000);
    case 4:
        return PEER_REQUEST("", test_format("NAME=%s", repeated('n', 200000)));
    case 5:
        return PEER_REQUEST("short", "CONTENT_LENGTH=6");
    case 6:
        return PEER_REQUEST("longer", "CONTENT_LENGTH=5");
    case 7:
        return PEER_REQUEST("", "CONTENT_LENGTH=-1");
    case 8:
        buffer_add_text(&bytes, "GET / HTTP/1.1\r\n\r\n");
        return bytes;
    case 9:
        peer_add_record(&bytes, FCGI_BEGIN_REQUEST, 1, "abc", 3);
        return bytes;
    case 10:
        peer_add_begin(&bytes, 1, FCGI_RESPONDER, true);
        peer_add_record(&bytes, FCGI_STDIN, 1, NULL, 0);
        return bytes;
    default:
        peer_add_begin(&bytes, 1, FCGI_RESPONDER, true);
        peer_add_begin(&bytes, 1, FCGI_RESPONDER, true);
        return bytes;
    }
}

START_TEST(malformed_input_closes_only_its_connection)
{
    int fd = start_and_connect();

    peer_send_bytes(fd, malformed_request(_i));
    ck_assert_int_eq(peer_read(fd).type, 0);
    ck_assert_int_eq(echo.delivered, 0);
    echo_check_serving();
}
END_TEST

START_TEST(a_request_cut_off_anywhere_is_never_delivered)
{
    struct buffer request = PEER_REQUEST("amount=100", "NAME=cut");

    echo_start((struct fcgi_limits){0});
    for (size_t size = 0; size < request.size; size++) {
        int fd = peer_connect(echo.port);
        ck_assert(peer_send(fd, request.data, size));
        shutdown(fd, SHUT_WR);
        ck_assert_int_eq(peer_read(fd).type, 0);
        close(fd);
    }
    ck_assert_int_eq(echo.delivered, 0);
    ck_assert_uint_eq(fcgi_server_connections(echo.server), 0);
}
END_TEST

START_TEST(a_declared_excess_is_answered_at_once_and_its_body_skipped)
{
    int fd = start_and_connect();
    struct buffer rest = peer_bytes();

    ck_assert_str_eq(peer_ask(fd, PEER_HEAD(true, "CONTENT_LENGTH=3000000")), "too large");
    peer_add_stream(&rest, FCGI_STDIN, repeated('b', 3000000), 3000000);
    peer_add_record(&rest, FCGI_STDIN, 1, NULL, 0);
    PEER_SEND(fd, rest);
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("new", "NAME=next")), "next:new");
    ck_assert_uint_lt(talloc_total_size(echo.server), 1 << 20);

    fd = peer_connect(echo.port);
    ck_assert_str_eq(peer_ask(fd, PEER_HEAD(false, "CONTENT_LENGTH=99999999999999999999999")), "too large");
    ck_assert_int_eq(peer_read(fd).type, 0);
}
END_TEST

START_TEST(the_body_limit_is_exact_and_needs_no_declared_length)
{
    echo_start((struct fcgi_limits){.body_limit = 4});

    int fd = peer_connect(echo.port);
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("12345", "NAME=a")), "too large");
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("1234", "NAME=a", "CONTENT_LENGTH=4")), "a:1234");
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("12345", "CONTENT_LENGTH=5")), "too large");
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("1234", "NAME=a", "CONTENT_LENGTH=")), "a:1234");
}
END_TEST

START_TEST(management_records_are_answered_even_with_repeated_names)
{
    static const char expected[] = "\x0e\x03" FCGI_MAX_CONNS "100\x0f\x01" FCGI_MPXS_CONNS "0";
    int fd = start_and_connect();
    struct buffer names = peer_bytes();
    struct buffer query = peer_bytes();

    for (int i = 0; i < 100; i++)
        peer_add_pair(&names, i % 2 == 0 ? FCGI_MAX_CONNS "=" : FCGI_MPXS_CONNS "=");
    peer_add_pair(&names, "OTHER=");
    peer_add_record(&query, FCGI_GET_VALUES, 0, names.data, names.size);
    peer_add_record(&query, 77, 0, NULL, 0);
    PEER_SEND(fd, query);

    struct peer_reply reply = peer_read(fd);
    ck_assert_int_eq(reply.type, FCGI_GET_VALUES_RESULT);
    ck_assert_uint_eq(reply.content_size, sizeof expected - 1);
    ck_assert_mem_eq(reply.content, expected, sizeof expected - 1);
    reply = peer_read(fd);
    ck_assert_int_eq(reply.type, FCGI_UNKNOWN_TYPE);
    ck_assert_int_eq(reply.content[0], 77);
    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("", "NAME=next")), "next:");
}
END_TEST

START_TEST(other_roles_and_multiplexing_are_declined)
{
    int fd = start_and_connect();
    struct buffer bytes = peer_bytes();

    peer_add_begin(&bytes, 1, FCGI_AUTHORIZER, true);
    peer_add_record(&bytes, FCGI_PARAMS, 1, NULL, 0);
    PEER_SEND(fd, bytes);
    ck_assert_int_eq(peer_read(fd).content[4], FCGI_UNKNOWN_ROLE);

    bytes = PEER_HEAD(true, "NAME=first");
    peer_add_begin(&bytes, 2, FCGI_RESPONDER, true);
    peer_add_record(&bytes, FCGI_STDIN, 2, "other", 5);
    peer_add_record(&bytes, FCGI_STDIN, 1, NULL, 0);
    PEER_SEND(fd, bytes);

    struct peer_reply reply = peer_read(fd);
    ck_assert_int_eq(reply.id, 2);
    ck_assert_int_eq(reply.content[4], FCGI_CANT_MPX_CONN);
    ck_assert_str_eq(peer_read(fd).text, "first:");
}
END_TEST

static size_t below(unsigned *seed, size_t limit)
{
    return (size_t)rand_r(seed) % limit;
}

static void add_in_random_records(struct buffer *bytes, int type, struct buffer content, unsigned *seed)
{
    for (size_t at = 0, size; at < content.size; at += size) {
        size = below(seed, 2) == 0 ? content.size - at : 1 + below(seed, content.size - at);
        peer_add_record(bytes, type, 1, content.data + at, size);
    }
    peer_add_record(bytes, type, 1, NULL, 0);
}

static struct buffer random_request(unsigned *seed, const char **expected)
{
    struct buffer bytes = peer_bytes();
    struct buffer pairs = peer_bytes();
    struct buffer body = peer_bytes();
    const char *name = repeated('n', below(seed, 300));

    for (size_t left = below(seed, below(seed, 8) == 0 ? 20000 : 50); left > 0; left--)
        buffer_add_byte(&body, (uint8_t)(1 + below(seed, 255)));
    peer_add_pair(&pairs, test_format("NAME=%s", name));
    peer_add_pair(&pairs, test_format("CONTENT_LENGTH=%zu", body.size));
    peer_add_begin(&bytes, 1, FCGI_RESPONDER, true);
    add_in_random_records(&bytes, FCGI_PARAMS, pairs, seed);
    add_in_random_records(&bytes, FCGI_STDIN, body, seed);
    buffer_add_byte(&body, '\0');
    *expected = test_format("%s:%s", name, (const char *)body.data);
    return bytes;
}

static void send_in_random_pieces(int fd, struct buffer bytes, unsigned *seed)
{
    for (size_t at = 0, size; at < bytes.size; at += size) {
        size = below(seed, 3) == 0 ? bytes.size - at : 1 + below(seed, bytes.size - at);
        if (!peer_send(fd, bytes.data + at, size))
            return;
        echo_turn_until_idle();
    }
}

START_TEST(any_split_of_a_request_gives_the_same_request)
{
    int fd = start_and_connect();

    for (unsigned round = 1; round <= 1000; round++) {
        unsigned seed = round;
        const char *expected;
        send_in_random_pieces(fd, random_request(&seed, &expected), &seed);
        ck_assert_msg(strcmp(peer_read(fd).text, expected) == 0, "wrong echo with seed %u", round);
    }
}
END_TEST

START_TEST(any_corruption_leaves_the_server_serving_and_holding_nothing)
{
    echo_start((struct fcgi_limits){0});
    for (unsigned round = 1; round <= 1000; round++) {
        unsigned seed = round;
        const char *expected;
        struct buffer bytes = random_request(&seed, &expected);
        int fd = peer_connect(echo.port);

        for (size_t left = 1 + below(&seed, 3); left > 0; left--)
            bytes.data[below(&seed, below(&seed, 2) == 0 ? 32 : bytes.size)] = (uint8_t)below(&seed, 256);
        send_in_random_pieces(fd, bytes, &seed);
        shutdown(fd, SHUT_WR);
        while (peer_read(fd).type != 0)
            continue;
        close(fd);
        echo_turn_until_idle();
        ck_assert_msg(fcgi_server_connections(echo.server) == 0, "a connection is left with seed %u", round);
    }
    ck_assert_int_gt(echo.delivered, 0);
    ck_assert_int_lt(echo.delivered, 1000);
    echo_check_serving();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("FastCGI protocol");
    TCase *tests = test_case(suite, "protocol");

    tcase_add_test(tests, kept_connections_are_all_served_in_any_order);
    tcase_add_loop_test(tests, any_record_may_be_padded, 0, 5);
    tcase_add_test(tests, a_connection_that_is_not_kept_closes_without_lingering);
    tcase_add_test(tests, sizes_around_libfcgis_buffers_go_through_whole);
    tcase_add_test(tests, pieces_do_not_wait_for_delayed_acks);
    tcase_add_test(tests, requests_sent_ahead_are_answered_in_order);
    tcase_add_test(tests, an_aborted_body_is_never_delivered);
    tcase_add_loop_test(tests, malformed_input_closes_only_its_connection, 0, 12);
    tcase_add_test(tests, a_request_cut_off_anywhere_is_never_delivered);
    tcase_add_test(tests, a_declared_excess_is_answered_at_once_and_its_body_skipped);
    tcase_add_test(tests, the_body_limit_is_exact_and_needs_no_declared_length);
    tcase_add_test(tests, management_records_are_answered_even_with_repeated_names);
    tcase_add_test(tests, other_roles_and_multiplexing_are_declined);
    tcase_add_test(tests, any_split_of_a_request_gives_the_same_request);
    tcase_add_test(tests, any_corruption_leaves_the_server_serving_and_holding_nothing);
    return suite;
}
