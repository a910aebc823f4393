/*
 * Stored replies. Under ID_REPLIES, the request id holds the reply as bytes. Under ID_REPLIES_BY_TIME, the
 * time it expires (8 bytes, milliseconds since 1970) and the request id hold nothing.
 */
#include "fcgi-worker/server/replay.h"

#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/session/records.h"

enum {
    ID_LIMIT = 128,
    EXPIRY_INTERVAL_MS = 5000,
    EXPIRY_STEP = 1000
};

bool replay_possible(const char *method, const char *id)
{
    return id != NULL && id[0] != '\0' && strlen(id) <= ID_LIMIT && strcmp(method, "POST") != 0 &&
           strcmp(method, "PATCH") != 0 && strcmp(method, "LOCK") != 0;
}

static struct key reply_key(const char *id)
{
    return (struct key){ID_REPLIES, (const uint8_t *)id, strlen(id)};
}

struct slice replay_find(const char *id)
{
    gem_session *session = session_current();

    /* Finding nothing need not be checked or waited for: two that both store a reply conflict on its key. */
    if (records_get(session, reply_key(id), READ_UNNOTICED) == NULL)
        return (struct slice){0};

    struct reader reader = reader_of(record_slice(records_get(session, reply_key(id), READ_ASSERTED)));
    gem_value response = read_value(&reader);
    return (struct slice){must(talloc_memdup(gem_context(), response.bytes, response.size)), response.size};
}

void replay_store(const char *id, struct slice response, int64_t keep_ms)
{
    gem_session *session = session_current();
    struct buffer *bytes = &session->scratch;

    if (response.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "the reply to a write may take %zu bytes, not %zu", RECORD_LIMIT,
                  response.size);
    bytes->size = 0;
    write_value(bytes, gem_bytes(response.data, response.size));
    records_put(session, reply_key(id), buffer_slice(bytes));
    buffer_clear(bytes);
    write_u64(bytes, (uint64_t)(clock_wall_ms() + keep_ms));
    buffer_add_text(bytes, id);
    records_put(session, (struct key){ID_REPLIES_BY_TIME, bytes->data, bytes->size}, (struct slice){0});
}

struct expiry {
    struct job job;
    struct runner *runner;
    struct timer *timer;
    int deleted;
};

static bool delete_expired(struct job *job)
{
    struct expiry *expiry = (struct expiry *)job;
    gem_session *session = session_current();
    struct range range = range_of_object(ID_REPLIES_BY_TIME);
    uint64_t now = (uint64_t)clock_wall_ms();
    struct held_key found;
    struct held_key next;

    for (expiry->deleted = 0;
         expiry->deleted < EXPIRY_STEP &&
         records_seek(session, range, false, &found, READ_UNNOTICED) != NULL && load_u64(found.bytes) < now;
         expiry->deleted++) {
        records_delete(session, found.key);
        records_delete(session,
                       (struct key){ID_REPLIES, found.bytes + sizeof now, found.key.size - sizeof now});
        range.from = key_hold_next(&next, found.key);
    }
    return true;
}

static void give_up(struct job *job, const gem_exception *exception)
{
    (void)exception;
    ((struct expiry *)job)->deleted = 0;
}

static void schedule(struct job *job, enum ending ending)
{
    const struct expiry *expiry = (struct expiry *)job;

    timer_start(expiry->timer,
                ending == ENDING_DONE && expiry->deleted == EXPIRY_STEP ? 0 : EXPIRY_INTERVAL_MS);
}

static void describe(const struct job *job, char *text, size_t size)
{
    (void)job;
    snprintf(text, size, "expiring stored replies");
}

static void start(void *data)
{
    static const struct job_kind kind = {delete_expired, give_up, schedule, describe};
    struct expiry *expiry = data;

    talloc_free(expiry->job.to_lock.operations.data);
    talloc_free(expiry->job.memory);
    /* Its deadline is short so that it never keeps a gem from stopping. */
    expiry->job =
        (struct job){.kind = &kind, .isolation = GEM_SNAPSHOT, .deadline = clock_ms() + EXPIRY_INTERVAL_MS};
    runner_add(expiry->runner, &expiry->job);
}

TALLOC_CTX *replay_start_expiry(TALLOC_CTX *owner, struct loop *loop, struct runner *runner)
{
    struct expiry *expiry = must(talloc_zero(owner, struct expiry));

    expiry->runner = runner;
    expiry->timer = loop_timer(expiry, loop, start, expiry);
    timer_start(expiry->timer, EXPIRY_INTERVAL_MS);
    return expiry;
}
