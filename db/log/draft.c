/* Writes bounded JSON without allocating. */
#include "db/log/draft.h"

#include <math.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>

#include "db/core/clock.h"
#include "db/core/json_write.h"
#include "db/core/log.h"
#include "db/log/redaction.h"

enum {
    ENDING_ROOM = DRAFT_DEPTH + 32
};

/* Mapping and faulting in a draft costs more than filling it, so one is kept for the next entry. */
static struct draft *_Atomic spare;
static _Atomic int64_t serials;

struct draft *draft_new(gem_priority priority)
{
    struct draft *draft = atomic_exchange(&spare, NULL);

    if (draft == NULL)
        draft = mmap(NULL, sizeof *draft, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (draft == MAP_FAILED)
        return NULL;
    draft->priority = priority;
    draft->time = clock_wall_ms();
    draft->serial = ++serials;
    draft->depth = draft->left_out = 0;
    draft->cut = false;
    secrets_clear(&draft->secrets);
    /* Begin with a newline, in case a full disk left the spool's last line unfinished. */
    draft->text[0] = '\n';
    draft->text[1] = '{';
    draft->size = 2;
    return draft;
}

void draft_free(struct draft *draft)
{
    draft = draft != NULL ? atomic_exchange(&spare, draft) : NULL;
    if (draft != NULL)
        munmap(draft, sizeof *draft);
}

static bool put(struct draft *draft, const char *bytes, size_t size)
{
    if (draft->size + size > DRAFT_LIMIT - ENDING_ROOM)
        return false;
    memcpy(draft->text + draft->size, bytes, size);
    draft->size += size;
    return true;
}

struct quoting {
    struct draft *draft;
    bool fits;
};

static void put_piece(void *data, const void *bytes, size_t size)
{
    struct quoting *quoting = data;

    quoting->fits = quoting->fits && put(quoting->draft, bytes, size);
}

static bool put_quoted(struct draft *draft, const char *text)
{
    struct quoting quoting = {draft, true};

    json_write_repaired(&(struct json_writer){.put = put_piece, .data = &quoting}, text,
                        strnlen(text, sizeof draft->masked), "?");
    return quoting.fits;
}

/* Adds the whole member, or none of it. */
static bool add(struct draft *draft, const char *key, const char *value, bool quoted)
{
    size_t before = draft->size;
    char last = draft->text[before - 1];

    if (draft->left_out == 0 && (last == '{' || last == '[' || put(draft, ",", 1)) &&
        (key == NULL || (put_quoted(draft, key) && put(draft, ":", 1))) &&
        (quoted ? put_quoted(draft, value) : put(draft, value, strlen(value))))
        return true;
    draft->size = before;
    draft->cut = true;
    return false;
}

void draft_open(struct draft *draft, const char *key, char bracket)
{
    if (draft->depth < DRAFT_DEPTH && add(draft, key, (char[]){bracket, '\0'}, false)) {
        draft->closers[draft->depth++] = bracket == '{' ? '}' : ']';
    } else {
        draft->left_out++;
        draft->cut = true;
    }
}

void draft_close(struct draft *draft)
{
    if (draft->left_out > 0)
        draft->left_out--;
    else if (draft->depth > 0)
        draft->text[draft->size++] = draft->closers[--draft->depth];
}

void draft_literal(struct draft *draft, const char *key, const char *json)
{
    add(draft, key, json, false);
}

void draft_number(struct draft *draft, const char *key, int64_t number)
{
    char space[NUMBER_TEXT_SIZE];

    draft_literal(draft, key, integer_text(number, space));
}

void draft_double(struct draft *draft, const char *key, double real)
{
    char space[NUMBER_TEXT_SIZE];

    if (isfinite(real))
        draft_literal(draft, key, double_text(real, space));
    else
        draft_text(draft, key, isnan(real) ? "nan" : real < 0 ? "-inf" : "inf");
}

void draft_text(struct draft *draft, const char *key, const char *text)
{
    add(draft, key, text, true);
}

static const char *mask(struct draft *draft, struct slice text, bool redacts)
{
    bool whole = secrets_mask(&draft->secrets, text, draft->masked, GEM_LOG_TEXT_LIMIT + 1);
    char *result = redacts ? draft->redacted : draft->masked;

    if (redacts)
        whole &= redact(&draft->secrets, draft->masked, draft->redacted, GEM_LOG_TEXT_LIMIT + 1);
    if (!whole)
        memcpy(result + strlen(result), "...", sizeof "...");
    return result;
}

const char *draft_mask(struct draft *draft, const void *bytes, size_t size)
{
    return mask(draft, (struct slice){bytes, size}, draft->secrets.sensitivity == CARRIES_PASSWORD);
}

static void add_masked(struct draft *draft, const char *key, struct slice text, bool redacts)
{
    draft_text(draft, key,
               key != NULL && is_secret_name(key, strlen(key)) ? MASK : mask(draft, text, redacts));
}

void draft_request_text(struct draft *draft, const char *key, const char *text)
{
    const char *masked = mask(draft, (struct slice){(const uint8_t *)text, strlen(text)}, false);
    struct slice left = {(const uint8_t *)masked, strlen(masked)};

    /* Such as a field in which the password was typed again, not quite the same. */
    bool resembles =
        draft->secrets.sensitivity == CARRIES_PASSWORD && resembles_credential(&draft->secrets, left);
    draft_text(draft, key, resembles || (key != NULL && is_secret_name(key, strlen(key))) ? MASK : masked);
}

void draft_users_text(struct draft *draft, const char *key, const void *bytes, size_t size)
{
    add_masked(draft, key, (struct slice){bytes, size}, draft->secrets.sensitivity == CARRIES_PASSWORD);
}

void draft_variable(struct draft *draft, const char *key, const char *value)
{
    add_masked(draft, key, (struct slice){(const uint8_t *)value, strlen(value)},
               draft->secrets.sensitivity != CARRIES_NO_CREDENTIAL);
}

void draft_head(struct draft *draft, pid_t pid, const char *origin, const char *tag, const char *label)
{
    draft_number(draft, "time", draft->time);
    draft_number(draft, "pid", pid);
    draft_number(draft, "priority", draft->priority);
    draft_text(draft, "origin", origin);
    draft_text(draft, "tag", tag);
    draft_text(draft, "label", label);
}

struct slice draft_finish(struct draft *draft)
{
    while (draft->depth > 0)
        draft_close(draft);
    draft->size += (size_t)snprintf(draft->text + draft->size, DRAFT_LIMIT - draft->size, "%s}\n",
                                    draft->cut ? ",\"cut\":true" : "");
    return (struct slice){(const uint8_t *)draft->text, draft->size};
}
