/* A question to a stone that has gone is failed, however the link learns of it. */
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/wait.h"
#include "db/session/link.h"
#include "tests/support/suite.h"

static struct link *stone_link;
static bool (*notice_loss)(struct link *link);

/* Does what a gem's event loop does while a fiber waits. */
static bool turn_loop(struct wakeup *wakeup, enum wait_reason reason, int64_t deadline)
{
    ck_assert_int_eq(reason, WAIT_STONE);
    ck_assert(deadline == NO_DEADLINE);
    ck_assert(!notice_loss(stone_link));
    ck_assert_msg(wakeup->woken, "the asker would wait for ever");
    return true;
}

static void ignore_channel(void *data, struct channel *channel)
{
    (void)data;
    (void)channel;
}

START_TEST(a_waiting_question_fails_when_a_write_or_a_read_finds_the_stone_gone)
{
    static const struct wait_scheduler scheduler = {.wait_for = turn_loop};
    struct reader answer;
    int ends[2];

    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends), 0);
    stone_link = link_new(NULL, "home", "test");
    stone_link->on_channel = ignore_channel;
    link_connect(stone_link, ends[0]);
    close(ends[1]);

    notice_loss = _i == 0 ? link_send : link_receive;
    wait_set_running(&scheduler, NO_DEADLINE);
    link_tell(stone_link, MESSAGE_IDS);
    ck_assert(!link_ask(stone_link, MESSAGE_IDS, &answer));
    ck_assert_uint_eq(stone_link->answers_due, 0);
    wait_set_running(NULL, NO_DEADLINE);
    talloc_free(stone_link);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("link");

    tcase_add_loop_test(test_case(suite, "loss"),
                        a_waiting_question_fails_when_a_write_or_a_read_finds_the_stone_gone, 0, 2);
    return suite;
}
