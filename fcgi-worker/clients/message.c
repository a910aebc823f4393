/* Spells a message by RFC 5322, with text in headers encoded by RFC 2047 and bodies by RFC 2045. */
#include "fcgi-worker/clients/message.h"

#include <gempool/clock.h>
#include <stdio.h>
#include <time.h>

#include "db/core/value.h"
#include "fcgi-worker/http/headers.h"

/* Quoted-printable cannot contain "=_". */
#define BOUNDARY "=_alternative"

enum {
    LINE_LIMIT = 76,
    WORD_LIMIT = 54, /* of an encoded word's text, so that the first fits in a line after "Subject: " */
    PLAIN_LIMIT = 69
};

static void add_header(struct buffer *out, const char *name, const char *value)
{
    buffer_add_text(out, name);
    buffer_add_text(out, ": ");
    buffer_add_text(out, value);
    buffer_add_text(out, "\r\n");
}

static void add_escaped(struct buffer *out, uint8_t byte)
{
    static const char hex[] = "0123456789ABCDEF";

    buffer_add(out, (char[]){'=', hex[byte >> 4], hex[byte & 15]}, 3);
}

/* Encoded words, a line each. None splits a character. */
static void add_words(struct buffer *out, const char *text)
{
    size_t used = 0;

    buffer_add_text(out, "=?UTF-8?Q?");
    for (size_t left = strlen(text), size; left > 0; text += size, left -= size) {
        bool blank = (uint8_t)*text <= ' ' || *text == 0x7f;
        bool plain = blank || strchr(ALPHANUMERIC "!*+-/", *text) != NULL;

        size = utf8_character_size(text, left);
        if (used + (plain ? 1 : 3 * size) > WORD_LIMIT) {
            buffer_add_text(out, "?=\r\n =?UTF-8?Q?");
            used = 0;
        }
        used += plain ? 1 : 3 * size;
        if (plain)
            buffer_add_byte(out, blank ? '_' : (uint8_t)*text);
        for (size_t i = 0; !plain && i < size; i++)
            add_escaped(out, (uint8_t)text[i]);
    }
    buffer_add_text(out, "?=");
}

static bool can_stay_plain(const char *text)
{
    const char *at = text;

    while (*at >= ' ' && *at <= '~')
        at++;
    return *at == '\0' && at - text <= PLAIN_LIMIT && strstr(text, "=?") == NULL;
}

static void add_subject(struct buffer *out, const char *subject)
{
    buffer_add_text(out, "Subject: ");
    if (can_stay_plain(subject))
        buffer_add_text(out, subject);
    else
        add_words(out, subject);
    buffer_add_text(out, "\r\n");
}

static void add_sender(struct buffer *out, const char *name, const char *address)
{
    buffer_add_text(out, "From: ");
    if (name != NULL && can_stay_plain(name) && strpbrk(name, "\"\\") == NULL) {
        buffer_add_byte(out, '"');
        buffer_add_text(out, name);
        buffer_add_text(out, "\" ");
    } else if (name != NULL) {
        add_words(out, name);
        buffer_add_text(out, "\r\n ");
    }
    buffer_add_byte(out, '<');
    buffer_add_text(out, address);
    buffer_add_text(out, ">\r\n");
}

static void add_addresses(struct buffer *out, const char *name, const char *const *addresses)
{
    if (addresses == NULL || addresses[0] == NULL)
        return;
    buffer_add_text(out, name);
    for (size_t i = 0; addresses[i] != NULL; i++) {
        buffer_add_text(out, i == 0 ? ": " : ",\r\n ");
        buffer_add_text(out, addresses[i]);
    }
    buffer_add_text(out, "\r\n");
}

/* strftime would name days and months in the application's locale. */
static void add_date(struct buffer *out)
{
    static const char *const days[] = {"Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"};
    static const char *const months[] = {"Jan", "Feb", "Mar", "Apr", "May", "Jun",
                                         "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"};
    struct tm now;
    char text[96];

    gmtime_r(&(time_t){gem_now_ms() / 1000}, &now);
    snprintf(text, sizeof text, "%s, %02d %s %d %02d:%02d:%02d +0000", days[now.tm_wday], now.tm_mday,
             months[now.tm_mon], now.tm_year + 1900, now.tm_hour, now.tm_min, now.tm_sec);
    add_header(out, "Date", text);
}

static void add_part(struct buffer *out, const char *type, const char *text)
{
    size_t column = 0;

    add_header(out, "Content-Type", type);
    buffer_add_text(out, "Content-Transfer-Encoding: quoted-printable\r\n\r\n");
    for (const uint8_t *at = (const uint8_t *)text; *at != '\0'; at++) {
        if (*at == '\r' || *at == '\n') {
            at += at[0] == '\r' && at[1] == '\n';
            buffer_add_text(out, "\r\n");
            column = 0;
            continue;
        }

        bool last = at[1] == '\0' || at[1] == '\r' || at[1] == '\n';
        bool plain = *at == ' ' || *at == '\t' ? !last : *at > ' ' && *at <= '~' && *at != '=';
        if (column + (plain ? 1 : 3) >= LINE_LIMIT) {
            buffer_add_text(out, "=\r\n");
            column = 0;
        }
        /* So that nothing in the text is like the line that ends a message. */
        plain = plain && !(column == 0 && *at == '.');
        if (plain)
            buffer_add_byte(out, *at);
        else
            add_escaped(out, *at);
        column += plain ? 1 : 3;
    }
    if (column > 0)
        buffer_add_text(out, "=\r\n");
}

void message_write(struct buffer *out, const gem_mail_options *options, const char *id)
{
    bool both = options->text != NULL && options->html != NULL;

    add_date(out);
    add_sender(out, options->from_name, options->from);
    add_addresses(out, "To", options->to);
    add_addresses(out, "Cc", options->cc);
    add_addresses(out, "Reply-To", GEM_LIST(options->reply_to));
    if (options->subject != NULL)
        add_subject(out, options->subject);
    if (headers_find(options->headers, "Message-ID") == NULL)
        add_header(out, "Message-ID",
                   must(talloc_asprintf(out->owner, "<%s%s>", id, strchr(options->from, '@'))));
    for (const char *const *each = options->headers; each != NULL && each[0] != NULL; each += 2)
        add_header(out, each[0], each[1]);
    add_header(out, "MIME-Version", "1.0");

    if (both)
        buffer_add_text(out, "Content-Type: multipart/alternative; boundary=\"" BOUNDARY
                             "\"\r\n\r\n--" BOUNDARY "\r\n");
    if (options->text != NULL)
        add_part(out, "text/plain; charset=utf-8", options->text);
    if (both)
        buffer_add_text(out, "\r\n--" BOUNDARY "\r\n");
    if (options->html != NULL)
        add_part(out, "text/html; charset=utf-8", options->html);
    if (both)
        buffer_add_text(out, "\r\n--" BOUNDARY "--\r\n");
}
