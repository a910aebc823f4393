/* The SMTP client: checks a message, and hands it to a server. */
#include <gempool/crypto.h>
#include <gempool/memory.h>
#include <gempool/task.h>

#include "db/core/options.h"
#include "db/core/value.h"
#include "fcgi-worker/clients/message.h"
#include "fcgi-worker/clients/transfer.h"
#include "fcgi-worker/http/headers.h"

#define ATOM ALPHANUMERIC "!#$%&'*+-/=?^_`{|}~"

enum {
    ADDRESS_LIMIT = 254,
    LOCAL_PART_LIMIT = 64,
    HEADER_LIMIT = 996, /* of a name and its value: a line may have 998 characters */
    SUBJECT_LIMIT = 2000,
    ID_LENGTH = 32,
    LOGGED_IN = 235 /* SMTP's reply to an AUTH that has succeeded */
};

/* Where a run of words with a dot between each two ends; NULL if it is malformed. */
static const char *skip_dotted(const char *text, const char *characters)
{
    for (size_t size; (size = strspn(text, characters)) > 0; text += size + 1) {
        if (text[size] != '.')
            return text + size;
    }
    return NULL;
}

bool gem_is_mail_address(const char *address)
{
    const char *at = address != NULL && strlen(address) <= ADDRESS_LIMIT ? skip_dotted(address, ATOM) : NULL;
    const char *end = at != NULL && *at == '@' ? skip_dotted(at + 1, ALPHANUMERIC "-") : NULL;

    /* Some servers and readers decode what looks like an encoded word, and would see another address. */
    return end != NULL && *end == '\0' && at - address <= LOCAL_PART_LIMIT && strstr(address, "=?") == NULL;
}

static size_t check_addresses(const char *option, const char *const *addresses)
{
    size_t count = 0;

    for (; addresses != NULL && addresses[count] != NULL; count++) {
        if (!gem_is_mail_address(addresses[count]))
            gem_raise(GEM_USAGE_ERROR,
                      "the option %s has \"%.300s\", which is not an address like ann@example.org", option,
                      addresses[count]);
    }
    return count;
}

static size_t check_text(const char *option, const char *text, size_t limit)
{
    size_t size = text != NULL ? strlen(text) : 0;

    if (size > limit)
        gem_raise(GEM_LIMIT_ERROR, "the option %s is longer than %zu bytes", option, limit);
    if (size > 0 && !utf8_valid(text, size))
        gem_raise(GEM_TYPE_ERROR, "the option %s is not valid UTF-8", option);
    return size;
}

static void check_headers(const char *const *headers)
{
    headers_check(headers, GEM_LIST("Date", "From", "To", "Cc", "Bcc", "Reply-To", "Subject", "MIME-Version",
                                    "Content-Type", "Content-Transfer-Encoding"));
    for (; headers != NULL && headers[0] != NULL; headers += 2) {
        if (strlen(headers[0]) + strlen(headers[1]) > HEADER_LIMIT)
            gem_raise(GEM_LIMIT_ERROR, "the header %.100s is longer than %d bytes", headers[0], HEADER_LIMIT);
        for (const char *at = headers[1]; *at != '\0'; at++) {
            if ((uint8_t)*at > 0x7f)
                gem_raise(GEM_USAGE_ERROR, "the value of the header %s is not ASCII", headers[0]);
        }
    }
}

static void check_options(const gem_mail_options *options)
{
    const char *server = options->server;

    if (server == NULL || !url_is_escaped(server) ||
        !(url_has_scheme(server, "smtp") || url_has_scheme(server, "smtps")))
        gem_raise(GEM_USAGE_ERROR, "gem_mail needs a server such as smtp://HOST:587 or smtps://HOST");
    if (options->from == NULL || (options->text == NULL && options->html == NULL))
        gem_raise(GEM_USAGE_ERROR, "gem_mail needs the option from, and text or html");
    check_addresses("from", GEM_LIST(options->from));
    check_addresses("reply_to", GEM_LIST(options->reply_to));

    size_t recipients = check_addresses("to", options->to) + check_addresses("cc", options->cc) +
                        check_addresses("bcc", options->bcc);
    if (recipients == 0 || recipients > GEM_MAIL_RECIPIENT_LIMIT)
        gem_raise(recipients == 0 ? GEM_USAGE_ERROR : GEM_LIMIT_ERROR,
                  "a message needs from 1 to %d recipients", GEM_MAIL_RECIPIENT_LIMIT);
    check_text("subject", options->subject, SUBJECT_LIMIT);
    check_text("from_name", options->from_name, SUBJECT_LIMIT);
    check_text("html", options->html, GEM_MAIL_LIMIT - check_text("text", options->text, GEM_MAIL_LIMIT));
    check_headers(options->headers);
}

/* In a task it depends on the task and the message alone, so that a second delivery can be recognised. */
static void make_id(struct transfer *transfer, const gem_mail_options *options, char id[ID_LENGTH + 1])
{
    const char *const texts[] = {options->from, options->subject, options->text, options->html};
    const char *const *const lists[] = {options->to, options->cc, options->bcc, options->headers};
    struct buffer all = {.owner = transfer};

    for (size_t i = 0; i < 4; i++) {
        buffer_add_text(&all, texts[i] != NULL ? texts[i] : "");
        buffer_add_byte(&all, '\0');
        for (const char *const *each = lists[i]; each != NULL && *each != NULL; each++)
            buffer_add(&all, *each, strlen(*each) + 1);
        buffer_add_byte(&all, '\0');
    }

    const char *key = gem_current_task() != NULL ? gem_task_id(gem_current_task()) : gem_random_token();
    memcpy(id, gem_hex(gem_hmac(key, gem_bytes(all.data, all.size))), ID_LENGTH);
    id[ID_LENGTH] = '\0';
    talloc_free(all.data);
}

static size_t give_message(char *bytes, size_t one, size_t room, void *data)
{
    struct slice *rest = data;
    size_t size = rest->size < room ? rest->size : room;

    (void)one;
    memcpy(bytes, rest->data, size);
    *rest = slice_after(*rest, size);
    return size;
}

/* libcurl logs in only if the server offers AUTH, and otherwise goes on without a word. */
static bool has_logged_in(void *transfer)
{
    return transfer_status(transfer) == LOGGED_IN;
}

static bool names_user(const gem_mail_options *options)
{
    const char *authority = strstr(options->server, "://") + strlen("://");

    return (options->user != NULL && options->user[0] != '\0') ||
           authority[strcspn(authority, "@/?#")] == '@';
}

static void deliver(struct transfer *transfer, const void *data)
{
    const gem_mail_options *options = data;
    const char *const *const lists[] = {options->to, options->cc, options->bcc};
    struct buffer message = {.owner = transfer};
    char id[ID_LENGTH + 1];

    make_id(transfer, options, id);
    message_write(&message, options, id);

    struct slice rest = buffer_slice(&message);
    transfer_set_pointer(transfer, CURLOPT_MAIL_FROM, options->from);
    for (size_t i = 0; i < sizeof lists / sizeof lists[0]; i++) {
        for (const char *const *each = lists[i]; each != NULL && *each != NULL; each++)
            transfer_add_line(transfer, CURLOPT_MAIL_RCPT, *each);
    }
    transfer_set_number(transfer, CURLOPT_USE_SSL, options->no_tls ? CURLUSESSL_NONE : CURLUSESSL_ALL);
    transfer_set_number(transfer, CURLOPT_UPLOAD, 1);
    transfer_set_callback(transfer, CURLOPT_READFUNCTION, give_message);
    transfer_set_pointer(transfer, CURLOPT_READDATA, &rest);
    if (names_user(options))
        transfer_check_first(transfer, has_logged_in, transfer);
    if (!transfer_perform(transfer))
        gem_raise_hint(GEM_MAIL_ERROR, "check the port and no_tls, or give no user if none is needed",
                       "a user was given, but the server offers no AUTH, so nothing was sent");
}

void gem_mail_with(const gem_mail_options *options, size_t size)
{
    gem_mail_options own = {0};

    options_read(&own, sizeof own, options, size);
    transfer_check_place("gem_mail");
    check_options(&own);
    transfer_run(&(struct transfer_options){GEM_MAIL_ERROR, own.server, own.user, own.password, own.ca_file,
                                            own.timeout_ms},
                 deliver, &own);
}
