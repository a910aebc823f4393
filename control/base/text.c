/* Small string and JSON conveniences. */
#include "control/base/text.h"

#include <ctype.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "db/core/log.h"
#include "db/core/value.h"

char *text_format(TALLOC_CTX *owner, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    char *text = talloc_vasprintf(owner, format, arguments);
    va_end(arguments);
    return must(text);
}

char *text_copy(TALLOC_CTX *owner, const char *text)
{
    return text != NULL ? must(talloc_strdup(owner, text)) : NULL;
}

char *text_printable(TALLOC_CTX *owner, const void *bytes, size_t size)
{
    char *text = must(talloc_zero_size(owner, size + 1));

    for (size_t i = 0; i < size; i++) {
        unsigned char byte = ((const unsigned char *)bytes)[i];
        text[i] = (char)(byte < ' ' || byte == 0x7f ? '?' : byte);
    }
    utf8_repair(text);
    return text;
}

bool text_equal(const char *left, const char *right)
{
    return left != NULL && right != NULL && strcmp(left, right) == 0;
}

bool text_starts(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

bool text_to_id(const char *text, unsigned *id)
{
    unsigned long number = strtoul(text, NULL, 10);

    /* The largest means "leave it as it is" to the system calls. */
    if (text[0] == '\0' || text[strspn(text, "0123456789")] != '\0' || number >= UINT_MAX)
        return false;
    *id = (unsigned)number;
    return true;
}

char *text_trim(char *text)
{
    /* Text pasted from a web page brings no-break spaces. */
    static const char no_break[] = "\xc2\xa0";

    while (isspace((unsigned char)*text) || text_starts(text, no_break))
        text += isspace((unsigned char)*text) ? 1 : 2;
    for (size_t size = strlen(text);; text[size] = '\0') {
        if (size >= 1 && isspace((unsigned char)text[size - 1]))
            size -= 1;
        else if (size >= 2 && text_starts(text + size - 2, no_break))
            size -= 2;
        else
            return text;
    }
}

static int drop_reference(json_t **holder)
{
    json_decref(*holder);
    return 0;
}

static __attribute__((constructor)) void guard_json_memory(void)
{
    json_set_alloc_funcs(must_malloc, free);
}

json_t *json_owned(TALLOC_CTX *owner, json_t *value)
{
    json_t **holder = must(talloc(owner, json_t *));

    *holder = value;
    talloc_set_destructor(holder, drop_reference);
    return value;
}

char *json_line(TALLOC_CTX *owner, const json_t *value)
{
    char *dumped = must(json_dumps(value, JSON_COMPACT));
    char *line = text_format(owner, "%s\n", dumped);

    free(dumped);
    return line;
}
