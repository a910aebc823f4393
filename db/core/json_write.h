/*
 * How strings, bytes and numbers are spelled in JSON, for replies, log entries and exports alike. Nothing
 * here allocates or takes a lock, as the crash handler and temporary object space both require. JSON that is
 * already a tree of jansson's is written by jansson.
 */
#ifndef DB_CORE_JSON_WRITE_H
#define DB_CORE_JSON_WRITE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "db/core/number_text.h"

struct json_writer {
    void (*put)(void *data, const void *bytes, size_t size); /* takes each piece of the text; it may raise */
    void *data;
    /*
     * For text that people print, as they do exports. DEL and U+0080 to U+009F, which steer some terminals,
     * are escaped too, and every control character but the newline is written as its number.
     */
    bool for_terminal;
};

/* The size of the printable ASCII that the text begins with, up to any character that must be escaped. */
size_t json_plain_size(const char *text, size_t size);

/* Writes valid UTF-8 as a string, with its quotes. */
void json_write_string(const struct json_writer *writer, const char *text, size_t size);

/* The same for any bytes. Each broken character becomes replacement, which must need no escape. */
void json_write_repaired(const struct json_writer *writer, const char *text, size_t size,
                         const char *replacement);

/* Writes bytes as a string of padded base64. */
void json_write_base64(const struct json_writer *writer, const uint8_t *bytes, size_t size);

#endif
