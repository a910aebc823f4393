/*
 * Any run of REVEALING_SIZE bytes that a secret also has is masked, and so is the whole of a shorter secret.
 */
#include "control/log/masking.h"

#include <ctype.h>
#include <stdlib.h>

#include "db/core/log.h"
#include "db/log/redaction.h"

#define EQUALS " = "

struct masking {
    struct buffer runs;   /* of uint64_t */
    struct buffer shorts; /* of struct slice */
    struct buffer all;    /* the bytes of every secret */
    bool sorted;
    bool has_credential;
};

/* A printed value with its escapes undone. */
struct plain {
    size_t size;
    uint8_t *bytes;
    size_t *starts; /* where each byte, and the end, is in the printed text */
    bool *hidden;
};

struct masking *masking_new(TALLOC_CTX *owner)
{
    struct masking *masking = must(talloc(owner, struct masking));

    *masking = (struct masking){.runs.owner = masking, .shorts.owner = masking, .all.owner = masking};
    return masking;
}

static uint64_t run_at(const uint8_t *bytes)
{
    uint64_t run = 0;

    memcpy(&run, bytes, REVEALING_SIZE);
    return run;
}

void masking_add(struct masking *masking, struct slice secret)
{
    buffer_add(&masking->all, secret.data, secret.size);
    if (secret.size > 0 && secret.size < REVEALING_SIZE)
        buffer_add(&masking->shorts, &secret, sizeof secret);
    for (size_t at = 0; at + REVEALING_SIZE <= secret.size; at++) {
        uint64_t run = run_at(secret.data + at);
        buffer_add(&masking->runs, &run, sizeof run);
    }
}

void masking_expect_credential(struct masking *masking)
{
    masking->has_credential = true;
}

static int compare_runs(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left;
    uint64_t b = *(const uint64_t *)right;

    return (a > b) - (a < b);
}

static uint8_t take_byte(const char **at)
{
    static const char letters[] = "abtnvfre";
    static const char meanings[] = "\a\b\t\n\v\f\r\033";
    unsigned byte = 0;

    if (**at != '\\' || (*at)[1] == '\0')
        return (uint8_t) * (*at)++;
    ++*at;
    if (**at < '0' || **at > '7') {
        const char *letter = strchr(letters, *(*at)++);
        return (uint8_t)(letter != NULL ? meanings[letter - letters] : (*at)[-1]);
    }
    for (int digits = 0; digits < 3 && **at >= '0' && **at <= '7'; digits++)
        byte = byte * 8 + (unsigned)(*(*at)++ - '0');
    return (uint8_t)byte;
}

static void hide(const struct plain *plain, size_t at, size_t size)
{
    memset(plain->hidden + at, true, size);
}

static void hide_short(const struct plain *plain, struct slice secret)
{
    for (size_t at = 0; at + secret.size <= plain->size; at++) {
        size_t end = at + secret.size;
        bool alone =
            (at == 0 || plain->bytes[at - 1] == '"') && (end == plain->size || plain->bytes[end] == '"');
        if ((secret.size >= SHORTEST_SECRET || alone) &&
            memcmp(plain->bytes + at, secret.data, secret.size) == 0)
            hide(plain, at, secret.size);
    }
}

/* Past one character, or a whole quoted string or character. */
static const char *skip_token(const char *at)
{
    char quote = *at++;

    if (quote != '"' && quote != '\'')
        return at;
    while (*at != '\0' && *at != quote)
        at += at[0] == '\\' && at[1] != '\0' ? 2 : 1;
    return at + (*at != '\0');
}

/* The length of the name, if a struct's member begins here. */
static size_t member_at(const char *at)
{
    size_t size = strcspn(at, " ,{}\"'");

    return strncmp(at + size, EQUALS, strlen(EQUALS)) == 0 ? size : 0;
}

/* A comma alone does not end a member: gdb prints some arrays of characters in pieces. */
static const char *end_of_member(const char *at)
{
    for (int depth = 0; *at != '\0'; at = skip_token(at)) {
        if (depth == 0 && (*at == '}' || (at[0] == ',' && at[1] == ' ' && member_at(at + 2) > 0)))
            break;
        depth += (*at == '{') - (*at == '}');
    }
    return at;
}

static const char *mask_members(TALLOC_CTX *owner, const char *at)
{
    struct buffer masked = {.owner = owner};

    while (*at != '\0') {
        size_t name = member_at(at);
        const char *end = name > 0 ? at + name + strlen(EQUALS) : skip_token(at);
        buffer_add(&masked, at, (size_t)(end - at));
        if (is_secret_name(at, name)) {
            buffer_add_text(&masked, MASK);
            end = end_of_member(end);
        }
        at = end;
    }
    buffer_add_byte(&masked, '\0');
    return (const char *)masked.data;
}

static bool is_in_name_or_number(char letter)
{
    return isalnum((unsigned char)letter) || letter == '_' || letter == '.';
}

static bool follows(const char *printed, const char *at, const char *text)
{
    return (size_t)(at - printed) >= strlen(text) && memcmp(at - strlen(text), text, strlen(text)) == 0;
}

/* What goes in place of a string, a character, a number or a name; NULL if it stays. */
static const char *substitute(const struct masking *masking, const char *printed, const char *at, size_t size)
{
    bool is_whole_value = at == printed || follows(printed, at, EQUALS) || follows(printed, at, "-");
    bool is_in_array = is_whole_value || follows(printed, at, "{") || follows(printed, at, ", ");

    /* An array that has not been filled yet holds what an earlier request left on the stack. */
    if (*at == '"')
        return masking->has_credential || is_in_array ? "\"" MASK "\"" : NULL;
    if (!masking->has_credential || !(*at == '\'' || isdigit((unsigned char)*at)))
        return NULL;
    if (strncmp(at, "0x", 2) == 0)
        return size == strlen("0x0") ? NULL : "0x...";
    return is_whole_value &&
                   is_harmless_number((struct slice){(const uint8_t *)at, size}, buffer_slice(&masking->all))
               ? NULL
               : MASK;
}

const char *masking_redact(struct masking *masking, const char *printed)
{
    struct buffer masked = {.owner = masking};

    for (const char *at = printed, *end; *at != '\0'; at = end) {
        for (end = skip_token(at); is_in_name_or_number(*at) && is_in_name_or_number(*end);)
            end++;

        const char *instead = substitute(masking, printed, at, (size_t)(end - at));
        buffer_add(&masked, instead != NULL ? instead : at,
                   instead != NULL ? strlen(instead) : (size_t)(end - at));
    }
    buffer_add_byte(&masked, '\0');
    return (const char *)masked.data;
}

char *masking_apply(struct masking *masking, const char *printed)
{
    printed = mask_members(masking, printed);

    size_t room = strlen(printed) + 1;
    size_t run_count = masking->runs.size / sizeof(uint64_t);
    struct buffer masked = {.owner = masking};
    struct plain plain = {0, must(talloc_size(masking, room)), must(talloc_array(masking, size_t, room)),
                          must(talloc_zero_array(masking, bool, room))};

    if (!masking->sorted && run_count > 0)
        qsort(masking->runs.data, run_count, sizeof(uint64_t), compare_runs);
    masking->sorted = true;
    for (const char *at = printed; *at != '\0'; plain.size++) {
        plain.starts[plain.size] = (size_t)(at - printed);
        plain.bytes[plain.size] = take_byte(&at);
    }
    plain.starts[plain.size] = room - 1;

    for (size_t at = 0; run_count > 0 && at + REVEALING_SIZE <= plain.size; at++) {
        uint64_t run = run_at(plain.bytes + at);
        if (bsearch(&run, masking->runs.data, run_count, sizeof(uint64_t), compare_runs) != NULL)
            hide(&plain, at, REVEALING_SIZE);
    }
    for (size_t i = 0; i < masking->shorts.size / sizeof(struct slice); i++)
        hide_short(&plain, ((const struct slice *)masking->shorts.data)[i]);

    for (size_t at = 0; at < plain.size; at++) {
        if (!plain.hidden[at])
            buffer_add(&masked, printed + plain.starts[at], plain.starts[at + 1] - plain.starts[at]);
        else if (at == 0 || !plain.hidden[at - 1])
            buffer_add_text(&masked, MASK);
    }
    buffer_add_byte(&masked, '\0');
    return (char *)masked.data;
}
