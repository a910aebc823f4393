/* The SMTP client, against a mock server. */
#include <stdlib.h>

#include "tests/clients/mock.h"

#define FROM_AND_TO .from = "shop@example.org", .to = GEM_LIST("ann@example.org")
#define PLAIN_TEXT                                                                                           \
    "Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n"

static gem_test *test;
static const char *server;

static bool begins(const char *line, const char *start)
{
    return strncmp(line, start, strlen(start)) == 0;
}

/*
 * It knows no "nobody". For "slow" it never takes the message, and for "rude" it never answers QUIT. To a
 * client that calls itself "open", which is the path of the URL, it offers no AUTH.
 */
static void serve(FILE *in, int fd)
{
    char line[2048];
    bool in_data = false;
    bool slow = false;
    bool rude = false;

    dprintf(fd, "220 mock\r\n");
    while (fgets(line, sizeof line, in) != NULL) {
        mock_note(line, strlen(line));
        if (in_data) {
            in_data = strcmp(line, ".\r\n") != 0;
            if (!in_data && !slow)
                dprintf(fd, "250 taken\r\n");
        } else if (begins(line, "EHLO")) {
            dprintf(fd, begins(line, "EHLO open") ? "250 mock\r\n" : "250-mock\r\n250 AUTH PLAIN\r\n");
        } else if (begins(line, "AUTH")) {
            dprintf(fd, "334 \r\n");
            if (fgets(line, sizeof line, in) != NULL)
                dprintf(fd, strcmp(line, "AGFubgBzZWNyZXQ=\r\n") == 0 ? "235 welcome\r\n" : "535 no\r\n");
        } else if (begins(line, "DATA")) {
            in_data = true;
            dprintf(fd, "354 go on\r\n");
        } else if (begins(line, "QUIT")) {
            if (!rude && !slow)
                dprintf(fd, "221 bye\r\n");
        } else {
            slow |= begins(line, "RCPT TO:<slow@");
            rude |= begins(line, "RCPT TO:<rude@");
            dprintf(fd, begins(line, "RCPT TO:<nobody@") ? "550 unknown\r\n" : "250 ok\r\n");
        }
    }
}

static void start(void)
{
    server = test_format("smtp://127.0.0.1:%d", mock_start(serve));
    test = plain_session();
}

static void stop(void)
{
    gem_test_stop(test);
}

static void call(void *options)
{
    gem_mail_with(options, sizeof(gem_mail_options));
}

#define FAILURE(...) failure_of(call, &(gem_mail_options){.server = server, .no_tls = true, __VA_ARGS__})

START_TEST(a_message_goes_to_each_recipient_and_hides_the_blind_ones)
{
    gem_test_set_clock(test, 1000000000000);
    gem_mail(server, .from = "shop@example.org", .from_name = "The Shop, Ltd.",
             .to = GEM_LIST("ann@example.org", "bob+x@example.org"), .cc = GEM_LIST("cy@example.org"),
             .bcc = GEM_LIST("di@example.org"), .reply_to = "help@example.org", .subject = "Your order",
             .text = "one\ntwo", .html = "<p>one</p>\n", .headers = GEM_LIST("Message-ID", "<1@example.org>"),
             .user = "ann", .password = "secret", .no_tls = true);
    ASSERT_CONTAINS(
        mock_notes(),
        "AUTH PLAIN\r\nMAIL FROM:<shop@example.org>\r\nRCPT TO:<ann@example.org>\r\n"
        "RCPT TO:<bob+x@example.org>\r\nRCPT TO:<cy@example.org>\r\nRCPT TO:<di@example.org>\r\n"
        "DATA\r\nDate: Sun, 09 Sep 2001 01:46:40 +0000\r\n"
        "From: \"The Shop, Ltd.\" <shop@example.org>\r\n"
        "To: ann@example.org,\r\n bob+x@example.org\r\nCc: cy@example.org\r\n"
        "Reply-To: help@example.org\r\nSubject: Your order\r\nMessage-ID: <1@example.org>\r\n"
        "MIME-Version: 1.0\r\nContent-Type: multipart/alternative; boundary=\"=_alternative\"\r\n\r\n"
        "--=_alternative\r\n" PLAIN_TEXT "one\r\ntwo=\r\n\r\n--=_alternative\r\n"
        "Content-Type: text/html; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n"
        "<p>one</p>\r\n\r\n--=_alternative--\r\n.\r\n");
}
END_TEST

START_TEST(users_text_stays_text)
{
    char *wide = test_format("%s", "");

    gem_mail(server, FROM_AND_TO, .from_name = "Zo\xc3\xab\" <x@y>", .subject = "Hi\r\nBcc: eve@example.org",
             .text = "a \r\n.\r\nQUIT\r1=\xc3\xa9\n", .no_tls = true);
    ASSERT_CONTAINS(mock_notes(), "From: =?UTF-8?Q?Zo=C3=AB=22_=3Cx=40y=3E?=\r\n <shop@example.org>\r\n");
    ASSERT_CONTAINS(mock_notes(), "Subject: =?UTF-8?Q?Hi__Bcc=3A_eve=40example=2Eorg?=\r\n");
    ASSERT_CONTAINS(mock_notes(), PLAIN_TEXT "a=20\r\n=2E\r\nQUIT\r\n1=3D=C3=A9\r\n.\r\n");

    mock_forget();
    for (int i = 0; i < 300; i++)
        wide = talloc_strdup_append(wide, "x\xe2\x82\xac");
    gem_mail(server, FROM_AND_TO, .subject = wide, .text = wide, .no_tls = true);
    ASSERT_CONTAINS(mock_notes(), "x=E2=82=ACx?=\r\n =?UTF-8?Q?=E2=82=ACx");
    for (const char *line = mock_notes(); *line != '\0'; line = strchr(line, '\n') + 1)
        ck_assert_uint_le(strcspn(line, "\r"), 76);
}
END_TEST

START_TEST(bad_messages_are_refused_before_anything_is_sent)
{
    static const char *const bad[] = {"",
                                      "ann",
                                      "ann@",
                                      "@example.org",
                                      "a..b@example.org",
                                      "ann@example.org.",
                                      "Ann <ann@example.org>",
                                      "a@example.org,b@example.org",
                                      "ann@example.org>\r\nRCPT TO:<eve@example.org",
                                      "zo\xc3\xab@example.org",
                                      "=?utf-8?q?x?=@example.org"};

    for (size_t i = 0; i < sizeof bad / sizeof bad[0]; i++) {
        ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .bcc = GEM_LIST(bad[i]), .text = ""), "not an address");
        ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .reply_to = bad[i], .text = ""), "not an address");
    }
    ck_assert(gem_is_mail_address("o'neil.a+b@mail.example-1.org"));
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO), "text or html");
    ASSERT_CONTAINS(FAILURE(.from = "shop@example.org", .text = ""), "from 1 to 100 recipients");
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = "\xff"), "not valid UTF-8");
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = test_format("%*s", GEM_MAIL_LIMIT + 1, "")), "LimitError");
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = "", .headers = GEM_LIST("X", "a\nBcc: b")), "control");
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = "", .headers = GEM_LIST("bcc", "b")), "set for you");
    gem_begin();
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = ""), "inside a transaction");
    ck_assert_str_eq(mock_notes(), "");
}
END_TEST

START_TEST(nothing_is_sent_without_tls_a_login_or_every_recipient)
{
    ASSERT_CONTAINS(failure_of(call, &(gem_mail_options){server, FROM_AND_TO, .text = "", .user = "ann"}),
                    "MailError: STARTTLS");
    ck_assert_ptr_null(strstr(mock_notes(), "AUTH"));
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = "", .user = "ann", .password = "wrong"), "535");
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .cc = GEM_LIST("nobody@example.org"), .text = ""), "550");
    ck_assert_ptr_null(strstr(mock_notes(), "DATA"));
}
END_TEST

START_TEST(nothing_is_sent_to_a_server_that_offers_no_login_if_a_user_was_given)
{
    const char *address = server + strlen("smtp://");

    server = test_format("smtp://%s/open", address);
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = "", .user = "ann", .password = "secret"),
                    "MailError: a user was given, but the server offers no AUTH");
    server = test_format("smtp://ann:secret@%s/open", address);
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .text = ""), "offers no AUTH");
    ck_assert_ptr_null(strstr(mock_notes(), "MAIL FROM"));

    gem_mail(test_format("smtp://%s/open", address), FROM_AND_TO, .text = "", .no_tls = true);
    ASSERT_CONTAINS(mock_notes(), "MAIL FROM");
}
END_TEST

START_TEST(a_silent_server_fails_a_message_only_if_it_has_not_taken_it)
{
    ASSERT_CONTAINS(FAILURE(FROM_AND_TO, .cc = GEM_LIST("slow@example.org"), .text = "", .timeout_ms = 1000),
                    "MailError: the exchange took more than 1000 ms");
    mock_forget();
    gem_mail(server, FROM_AND_TO, .cc = GEM_LIST("rude@example.org"), .text = "", .timeout_ms = 3000,
             .no_tls = true);
    ASSERT_CONTAINS(mock_notes(), "\r\n.\r\n");
}
END_TEST

static const char *next_message_id(bool of_new_task)
{
    if (of_new_task) {
        gem_begin();
        gem_submit("mail", server, .application = "caller");
        ck_assert(gem_commit());
    }
    mock_forget();
    gem_test_advance_clock(test, MINUTE_MS);
    ck_assert_int_eq(gem_test_run_tasks(test), 1);

    const char *id = strstr(mock_notes(), "Message-ID: <");
    ck_assert_ptr_nonnull(id);
    return test_format("%.*s", (int)strcspn(id, "\r"), id);
}

START_TEST(each_attempt_of_a_task_sends_the_same_message_id)
{
    const char *first = next_message_id(true);

    ASSERT_CONTAINS(first, "@example.org>");
    ck_assert_str_eq(next_message_id(false), first);
    ck_assert_str_ne(next_message_id(true), first);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("clients/mail");
    TCase *tests = test_case(suite, "mail");

    tcase_add_checked_fixture(tests, start, stop);
    tcase_add_test(tests, a_message_goes_to_each_recipient_and_hides_the_blind_ones);
    tcase_add_test(tests, users_text_stays_text);
    tcase_add_test(tests, bad_messages_are_refused_before_anything_is_sent);
    tcase_add_test(tests, nothing_is_sent_without_tls_a_login_or_every_recipient);
    tcase_add_test(tests, nothing_is_sent_to_a_server_that_offers_no_login_if_a_user_was_given);
    tcase_add_test(tests, a_silent_server_fails_a_message_only_if_it_has_not_taken_it);
    tcase_add_test(tests, each_attempt_of_a_task_sends_the_same_message_id);
    return suite;
}
