/* The types of field that hold one plain value: what each takes, and what it makes of a form's text. */
#include "db/collections/values.h"

#include <ctype.h>
#include <errno.h>
#include <locale.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "db/core/number_text.h"
#include "db/core/value.h"

enum {
    NUMBER_LIMIT = 400, /* characters */
    EMAIL_LIMIT = 254,
    INDEXED_TEXT_LIMIT = GEM_INDEX_KEY_LIMIT - 48
};

bool problem_is(char problem[PROBLEM_SIZE], const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(problem, PROBLEM_SIZE, format, arguments);
    va_end(arguments);
    problem[utf8_valid_size(problem, strlen(problem))] = '\0';
    return false;
}

gem_value scalar_of_json(const json_t *json)
{
    if (json_is_string(json))
        return gem_string_sized(json_string_value(json), json_string_length(json));
    if (json_is_number(json))
        return json_is_integer(json) ? gem_int(json_integer_value(json)) : gem_double(json_real_value(json));
    return json_is_boolean(json) ? gem_bool(json_is_true(json)) : gem_nil();
}

gem_value text_trimmed(gem_value text)
{
    for (; text.size > 0 && isspace((unsigned char)text.string[0]); text.size--)
        text.string++;
    while (text.size > 0 && isspace((unsigned char)text.string[text.size - 1]))
        text.size--;
    return text;
}

bool is_blank(const struct declared_field *field, gem_value value)
{
    bool is_text = field->type == FIELD_STRING || field->type == FIELD_TEXT;
    bool may_be_empty =
        (field->optional || field->default_value != NULL) && !field->unique && field->min.type == GEM_NIL;

    if (value.type != GEM_STRING || field->type == FIELD_JSON || (is_text && may_be_empty))
        return value.type == GEM_NIL;
    return (field->type == FIELD_PASSWORD ? value : text_trimmed(value)).size == 0;
}

/* Copies text that has only these characters. */
static bool copy_number(gem_value text, const char *allowed, char copy[NUMBER_LIMIT])
{
    text = text_trimmed(text);
    if (text.size == 0 || text.size >= NUMBER_LIMIT)
        return false;
    *(char *)mempcpy(copy, text.string, text.size) = '\0';
    return strspn(copy, allowed) == text.size;
}

bool integer_read(gem_value text, gem_value *integer)
{
    char copy[NUMBER_LIMIT];
    char *end;

    if (!copy_number(text, "+-0123456789", copy))
        return false;
    errno = 0;

    int64_t number = strtoll(copy, &end, 10);
    if (errno != 0 || *end != '\0')
        return false;
    *integer = gem_int(number);
    return true;
}

static void read_number(gem_value *value)
{
    static _Thread_local locale_t plain;
    char copy[NUMBER_LIMIT];
    char *end;

    if (integer_read(*value, value) || !copy_number(*value, "+-.eE0123456789", copy))
        return;
    plain = plain != NULL ? plain : newlocale(LC_ALL_MASK, "C", NULL);

    double real = strtod_l(copy, &end, plain);
    if (*end == '\0')
        *value = gem_double(real);
}

static void read_boolean(gem_value *value)
{
    static const char *const words[] = {"false", "true", "off", "on", "no", "yes", "0", "1"};
    gem_value text = text_trimmed(*value);

    for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
        if (text.size == strlen(words[i]) && strncasecmp(text.string, words[i], text.size) == 0)
            *value = gem_bool(i % 2 != 0);
    }
}

static bool is_number(gem_value value)
{
    return value.type == GEM_INT || (value.type == GEM_DOUBLE && isfinite(value.real));
}

bool scalar_convert(const struct declared_field *field, gem_value *value, enum origin origin,
                    char problem[PROBLEM_SIZE])
{
    bool converts = value->type == GEM_STRING && origin == ORIGIN_OUTSIDE;

    switch (field->element) {
    case FIELD_INTEGER:
        if (converts)
            read_number(value);
        if (value->type == GEM_DOUBLE && fabs(value->real) <= 0x1p53 &&
            (double)(int64_t)value->real == value->real)
            *value = gem_int((int64_t)value->real);
        return value->type == GEM_INT || problem_is(problem, "must be an integer");
    case FIELD_NUMBER:
        if (converts)
            read_number(value);
        return is_number(*value) || problem_is(problem, "must be a number");
    case FIELD_BOOLEAN:
        if (converts)
            read_boolean(value);
        return value->type == GEM_BOOL || problem_is(problem, "must be true or false");
    case FIELD_TIME:
        if (value->type == GEM_STRING && origin != ORIGIN_STORED)
            time_read(text_trimmed(*value), value);
        return (is_number(*value) && gem_as_double(*value) >= FIRST_TIME &&
                gem_as_double(*value) < END_OF_TIME) ||
               problem_is(problem, origin == ORIGIN_STORED
                                       ? "must be a time, in seconds since 1970"
                                       : "must be a time, such as 2030-01-31 or 2030-01-31T09:30:00Z");
    default:
        if (converts && field->element == FIELD_EMAIL)
            *value = text_trimmed(*value);
        return (value->type == GEM_STRING && utf8_valid(value->string, value->size)) ||
               problem_is(problem, "must be text");
    }
}

static bool is_email(gem_value text)
{
    const char *end = text.string + text.size;
    const char *at = memchr(text.string, '@', text.size);

    for (const char *each = text.string; each < end; each++) {
        if ((unsigned char)*each <= ' ' || (*each == '@' && each != at) ||
            strchr("<>()[],;:\\\"\x7f", *each) != NULL ||
            (*each == '.' &&
             (each == text.string || each + 1 == end || each[1] == '.' || each[1] == '@' || each[-1] == '@')))
            return false;
    }
    return text.size <= EMAIL_LIMIT && at != NULL && at > text.string &&
           memchr(at, '.', (size_t)(end - at)) != NULL;
}

static bool is_one_of(const struct declared_field *field, gem_value value, char problem[PROBLEM_SIZE])
{
    const json_t *each;
    size_t at;

    json_array_foreach (field->values, at, each) {
        if (gem_equal(scalar_of_json(each), value))
            return true;
    }
    problem_is(problem, "must be one of");
    json_array_foreach (field->values, at, each) {
        size_t used = strlen(problem);
        if (used + json_string_length(each) + sizeof ", , ..." > PROBLEM_SIZE) {
            memcpy(problem + used, ", ...", sizeof ", ...");
            break;
        }
        snprintf(problem + used, PROBLEM_SIZE - used, "%s %s", at > 0 ? "," : "", json_string_value(each));
    }
    return false;
}

static int compare_numbers(gem_value a, gem_value b)
{
    if (a.type == GEM_INT && b.type == GEM_INT)
        return (a.integer > b.integer) - (a.integer < b.integer);
    return (gem_as_double(a) > gem_as_double(b)) - (gem_as_double(a) < gem_as_double(b));
}

/* The unit is what the number counts, or NULL. */
static bool is_within(const struct declared_field *field, gem_value number, const char *unit,
                      char problem[PROBLEM_SIZE])
{
    bool too_low = field->min.type != GEM_NIL && compare_numbers(number, field->min) < 0;
    bool too_high = field->max.type != GEM_NIL && compare_numbers(number, field->max) > 0;
    gem_value bound = too_low ? field->min : field->max;
    char room[NUMBER_TEXT_SIZE];

    if (!too_low && !too_high)
        return true;
    if (field->type == FIELD_TIME)
        return problem_is(problem, "must not be %s %s", too_low ? "before" : "after",
                          time_write(bound, room));

    const char *text =
        bound.type == GEM_INT ? integer_text(bound.integer, room) : double_text(bound.real, room);
    if (unit == NULL)
        return problem_is(problem, "must be at %s %s", too_low ? "least" : "most", text);
    return problem_is(problem, "must have at %s %s %s%s", too_low ? "least" : "most", text, unit,
                      gem_as_double(bound) == 1 ? "" : "s");
}

bool count_fits(const struct declared_field *field, int64_t count, char problem[PROBLEM_SIZE])
{
    return is_within(field, gem_int(count), field->type == FIELD_FILE ? "byte" : "element", problem);
}

static bool text_fits(const struct declared_field *field, gem_value text, char problem[PROBLEM_SIZE])
{
    int64_t characters = 0;

    if (field->element == FIELD_EMAIL && !is_email(text))
        return problem_is(problem, "must be an email address");
    if (field->element == FIELD_ENUM)
        return is_one_of(field, text, problem);
    if (field->type != FIELD_LIST && (field->min.type != GEM_NIL || field->max.type != GEM_NIL)) {
        for (size_t i = 0; i < text.size; i++)
            characters += (text.string[i] & 0xc0) != 0x80;
        if (!is_within(field, gem_int(characters), "character", problem))
            return false;
    }
    return !field->indexed || text.size <= INDEXED_TEXT_LIMIT ||
           problem_is(problem, "must take at most %d bytes", INDEXED_TEXT_LIMIT);
}

bool is_stored_password(gem_value value)
{
    static const char head[] = "$argon2";

    return value.type == GEM_STRING && value.size >= strlen(head) &&
           memcmp(value.string, head, strlen(head)) == 0;
}

bool scalar_fits(const struct declared_field *field, gem_value *value, enum origin origin,
                 char problem[PROBLEM_SIZE])
{
    if (!scalar_convert(field, value, origin, problem))
        return false;
    if (field->type == FIELD_PASSWORD && origin == ORIGIN_STORED)
        return is_stored_password(*value) || problem_is(problem, "must be a password's hash");
    /* Hashed again, it would lock its owner out. */
    if (field->type == FIELD_PASSWORD && is_stored_password(*value))
        return problem_is(problem, "must be the password itself, and not a hash");
    if (value->type == GEM_STRING)
        return text_fits(field, *value, problem);
    return value->type == GEM_BOOL || field->type == FIELD_LIST || is_within(field, *value, NULL, problem);
}
