/* Reads and edits settings files, a line at a time. */
#include "control/config/conf.h"

#include <ctype.h>
#include <errno.h>
#include <libgen.h>
#include <stdlib.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "db/core/buffer.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    FILE_LIMIT = 4 << 20
};

/* Within double quotes, a backslash and a character of the first string stand for that of the second. */
static const char escape_letters[] = "\\\"nrt";
static const char escaped[] = "\\\"\n\r\t";

char *conf_key(TALLOC_CTX *owner, const char *typed)
{
    char *key = text_trim(text_format(owner, "%s", typed));

    for (char *at = key; *at != '\0'; at++)
        *at = (char)tolower((unsigned char)*at);
    for (char *at = key; !text_starts(key, "app.") && (at = strchr(at, '_')) != NULL;)
        *at = '-';
    return key;
}

static bool is_comment(const char *text)
{
    return text[0] == '#' || text[0] == ';';
}

static bool read_quoted(struct conf *conf, struct conf_line *line, const char *raw)
{
    char *value = must(talloc_zero_size(conf, strlen(raw)));
    const char *at = raw + 1;

    for (size_t size = 0; *at != raw[0]; at++) {
        if (*at == '\0')
            return FAIL("the value's quote is not closed");
        const char *letter =
            raw[0] == '"' && at[0] == '\\' && at[1] != '\0' ? strchr(escape_letters, at[1]) : NULL;
        if (letter != NULL) {
            value[size++] = escaped[letter - escape_letters];
            at++;
        } else {
            value[size++] = *at;
        }
    }
    at += 1 + strspn(at + 1, " \t");
    if (*at != '\0' && !is_comment(at))
        return FAIL("there is text after the value's closing quote");
    line->value = value;
    line->comment = at;
    return true;
}

/* A comment starts a word, so "a#b" is whole. So is a value such as "#fff". */
static void read_bare(struct conf *conf, struct conf_line *line, const char *raw)
{
    const char *at = raw;

    for (; *at != '\0'; at++) {
        if (is_comment(at) && (at == raw ? isblank((unsigned char)at[1]) : isblank((unsigned char)at[-1])))
            break;
    }
    line->value = text_trim(must(talloc_strndup(conf, raw, (size_t)(at - raw))));
    line->comment = at;
}

static bool read_line(struct conf *conf, struct conf_line *line)
{
    char *text = text_trim(text_copy(conf, line->text));
    char *separator = strpbrk(text, "=:");

    if (text[0] == '\0' || is_comment(text))
        return true;
    if (text[0] == '[')
        return FAIL("a settings file has no [sections]: write the application's settings as app.KEY = VALUE");
    if (separator == NULL || separator == text)
        return FAIL("expected SETTING = VALUE, or a comment that starts with #");
    *separator = '\0';
    line->key = conf_key(conf, text);

    const char *value = text_trim(separator + 1);
    if (value[0] == '"' || value[0] == '\'')
        return read_quoted(conf, line, value);
    read_bare(conf, line, value);
    return true;
}

static struct conf_line *add_line(struct conf *conf)
{
    if (conf->count == talloc_array_length(conf->lines))
        conf->lines = must(talloc_realloc(conf, conf->lines, struct conf_line, conf->count * 2 + 16));
    conf->lines[conf->count] = (struct conf_line){.text = "", .comment = ""};
    return &conf->lines[conf->count++];
}

static bool read_lines(struct conf *conf)
{
    size_t size;
    char *text = file_read(conf, conf->path, FILE_LIMIT, &size);

    if (text == NULL)
        return FAIL("cannot read %s: %s", conf->path, failure());
    if (!file_check_utf8(conf->path, text, size))
        return false;
    if (strstr(text, "\r\n") != NULL)
        conf->newline = "\r\n";
    while (*text != '\0') {
        /* A file that was made by joining others has their byte order marks in the middle. */
        while (utf8_mark_size(text, strnlen(text, 3)) > 0)
            text += 3;
        struct conf_line *line = add_line(conf);
        char *end = text + strcspn(text, "\r\n");
        line->text = text;
        line->number = (int)conf->count;
        text = end + (text_starts(end, "\r\n") ? 2 : *end != '\0');
        *end = '\0';
        if (!read_line(conf, line))
            return FAIL("%s:%d: %s", conf->path, line->number, failure());
    }
    return true;
}

struct conf *conf_read(TALLOC_CTX *owner, const char *path)
{
    struct conf *conf = must(talloc_zero(owner, struct conf));

    conf->path = text_copy(conf, path);
    conf->folder = dirname(text_copy(conf, path));
    conf->newline = "\n";
    conf->exists = access(path, F_OK) == 0 || errno != ENOENT;
    if (conf->exists && !read_lines(conf))
        TALLOC_FREE(conf);
    return conf;
}

const char *conf_get(const struct conf *conf, const char *key)
{
    for (size_t i = 0; i < conf->count; i++) {
        if (text_equal(conf->lines[i].key, key))
            return conf->lines[i].value;
    }
    return NULL;
}

static const char *quote(TALLOC_CTX *owner, const char *value)
{
    struct buffer text = {.owner = owner};

    if (value[0] != '\0' && strpbrk(value, "#;\"'\\\n\r\t") == NULL &&
        text_equal(value, text_trim(text_copy(owner, value))))
        return value;
    buffer_add_byte(&text, '"');
    for (const char *at = value; *at != '\0'; at++) {
        const char *special = strchr(escaped, *at);
        if (special != NULL)
            buffer_add_byte(&text, '\\');
        buffer_add(&text, special != NULL ? &escape_letters[special - escaped] : at, 1);
    }
    buffer_add(&text, "\"", 2);
    return (const char *)text.data;
}

static void fill_line(struct conf *conf, struct conf_line *line, const char *key, const char *value)
{
    line->key = text_copy(conf, key);
    line->value = text_copy(conf, value);
    line->number = 0;
    line->text = text_format(conf, "%s = %s%s%s", key, quote(conf, value),
                             line->comment[0] != '\0' ? "  " : "", line->comment);
}

void conf_set(struct conf *conf, const char *key, const char *value)
{
    size_t kept = 0;

    for (size_t i = 0; i < conf->count; i++) {
        struct conf_line line = conf->lines[i];
        if (text_equal(line.key, key)) {
            if (value == NULL && line.comment[0] == '\0')
                continue;
            if (value == NULL)
                line = (struct conf_line){.text = line.comment, .comment = ""};
            else if (!text_equal(line.value, value))
                fill_line(conf, &line, key, value);
            value = NULL;
        }
        conf->lines[kept++] = line;
    }
    conf->count = kept;
    if (value != NULL)
        fill_line(conf, add_line(conf), key, value);
}

bool conf_write(const struct conf *conf)
{
    struct buffer text = {.owner = NULL};
    /* A settings file may be a link into a folder under version control, and should stay one. */
    char *target = realpath(conf->path, NULL);

    for (size_t i = 0; i < conf->count; i++) {
        buffer_add_text(&text, conf->lines[i].text);
        buffer_add_text(&text, conf->newline);
    }
    buffer_add_byte(&text, '\0');
    bool written = file_write(target != NULL ? target : conf->path, (const char *)text.data, true);
    talloc_free(text.data);
    free(target);
    return written;
}
