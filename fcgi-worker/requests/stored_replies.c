/* Stores replies under ID_REPLIES, lists them by expiry under ID_REPLIES_BY_TIME, and deletes them. */
#include "fcgi-worker/requests/stored_replies.h"

#include <gempool/clock.h>
#include <stdio.h>
#include <stdlib.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/transaction/records.h"
#include "fcgi-worker/http/crypto.h"
#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/scheduler/job.h"

enum {
    ID_LIMIT = 128,
    DERIVED_BYTES = sizeof(struct stored_reply_key) - 1,
    BOX_OVERHEAD = crypto_secretbox_NONCEBYTES + crypto_secretbox_MACBYTES,
    NGINX_PATIENCE_MS = 10000, /* by which its timeout is longer than any route's */
    MARGIN_MS = 60000,         /* half of it for the difference between hosts' clocks */
    EXPIRY_INTERVAL_MS = 5000,
    EXPIRY_STEP = 1000
};

bool request_can_arrive_twice(const char *method, const char *id)
{
    return id != NULL && id[0] != '\0' && strlen(id) <= ID_LIMIT && strcmp(method, "POST") != 0 &&
           strcmp(method, "PATCH") != 0 && strcmp(method, "LOCK") != 0;
}

/* A FastCGI parameter that counts whole seconds, in milliseconds; or 0. */
static int64_t seconds_in(const gem_request *request, const char *name)
{
    const char *text = request_variable(request, name);
    int64_t seconds = text != NULL ? strtoll(text, NULL, 10) : 0;

    return seconds > 0 && seconds <= UINT32_MAX ? seconds * 1000 : 0;
}

/* A web server that does not say is taken to wait out the longest timeout on each port, and then once more.
 */
static int64_t usual_retry_window(const struct launch *launch)
{
    int64_t longest = launch_number(launch, "longest-route-timeout");
    int64_t tries = 2;

    for (const char *at = launch_text(launch, "ports"); (at = strchr(at, ',')) != NULL; at++)
        tries++;
    if (longest < launch->request_timeout_ms)
        longest = launch->request_timeout_ms;
    return tries * (longest + NGINX_PATIENCE_MS);
}

int64_t stored_reply_lifetime(const gem_request *request, const struct launch *launch, int64_t timeout_ms)
{
    int64_t window = seconds_in(request, "REQUEST_RETRY_SECONDS");

    return (window > 0 ? window : usual_retry_window(launch)) + timeout_ms + MARGIN_MS;
}

bool stored_reply_may_have_expired(const gem_request *request, int64_t lifetime_ms)
{
    int64_t sent = seconds_in(request, "REQUEST_SENT");

    return sent > 0 && gem_now_ms() > sent + lifetime_ms - MARGIN_MS / 2;
}

static void derive(struct stored_reply_key *key, uint8_t kind, crypto_generichash_state *state,
                   struct slice name)
{
    uint8_t digest[DERIVED_BYTES];

    crypto_generichash_update(state, name.data, name.size);
    crypto_generichash_final(state, digest, sizeof digest);
    /*
     * Replies for nginx and for Idempotency-Keys are in separate ranges of keys. Otherwise a day of the
     * latter would make each GET's lookup miss the cache.
     */
    key->subkey[0] = kind;
    memcpy(key->subkey + 1, digest, sizeof key->subkey - 1);
    memcpy(key->secret, digest + sizeof key->subkey - 1, sizeof key->secret);
}

static void start_hash(crypto_generichash_state *state)
{
    crypto_start();
    crypto_generichash_init(state, NULL, 0, DERIVED_BYTES);
}

void stored_reply_key_of_request(struct stored_reply_key *key, const char *id)
{
    crypto_generichash_state state;

    start_hash(&state);
    derive(key, 'r', &state, (struct slice){(const uint8_t *)id, strlen(id)});
}

void stored_reply_key_of_client(struct stored_reply_key *key, const char *application, struct slice name)
{
    crypto_generichash_state state;

    start_hash(&state);
    crypto_generichash_update(&state, (const uint8_t *)application, strlen(application) + 1);
    derive(key, 'k', &state, name);
}

static struct key reply_key(const struct stored_reply_key *key)
{
    return (struct key){ID_REPLIES, key->subkey, sizeof key->subkey};
}

static struct key time_key(struct buffer *room, int64_t expires, const struct stored_reply_key *key)
{
    buffer_clear(room);
    write_u64(room, (uint64_t)expires);
    buffer_add(room, key->subkey, sizeof key->subkey);
    return (struct key){ID_REPLIES_BY_TIME, room->data, room->size};
}

struct slice stored_reply_find(const struct stored_reply_key *key)
{
    struct transaction *transaction = transaction_current();

    /* Finding nothing need not be checked or waited for: two that both store a reply conflict on its key. */
    if (records_get(transaction, reply_key(key), READ_UNNOTICED) == NULL)
        return (struct slice){0};

    struct reader reader = reader_of(record_slice(records_get(transaction, reply_key(key), READ_ASSERTED)));
    if (read_value(&reader).integer <= gem_now_ms())
        return (struct slice){0};

    gem_value box = read_value(&reader);
    const uint8_t *nonce = box.bytes;
    uint8_t *reply = must(talloc_size(gem_context(), box.size));
    if (box.size < BOX_OVERHEAD ||
        crypto_secretbox_open_easy(reply, nonce + crypto_secretbox_NONCEBYTES,
                                   box.size - crypto_secretbox_NONCEBYTES, nonce, key->secret) != 0)
        gem_raise(GEM_REPOSITORY_ERROR, "the stored reply to this request is damaged");
    return (struct slice){reply, box.size - BOX_OVERHEAD};
}

void stored_reply_put(const struct stored_reply_key *key, struct slice reply, int64_t keep_ms)
{
    struct transaction *transaction = transaction_current();
    struct buffer *bytes = &transaction->scratch;
    int64_t expires = gem_now_ms() + keep_ms;

    if (reply.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "the reply to a write may take %zu bytes, not %zu", RECORD_LIMIT,
                  reply.size);

    /* An interim reply, or one that has expired, may be there, and its deletion must not take this one. */
    struct record *earlier = records_get(transaction, reply_key(key), READ_UNNOTICED);
    if (earlier != NULL) {
        struct reader reader = reader_of(record_slice(earlier));
        records_delete(transaction, time_key(bytes, read_value(&reader).integer, key));
    }

    uint8_t *box = must(talloc_size(gem_context(), reply.size + BOX_OVERHEAD));
    gem_random_bytes(box, crypto_secretbox_NONCEBYTES);
    crypto_secretbox_easy(box + crypto_secretbox_NONCEBYTES, reply.data, reply.size, box, key->secret);
    bytes->size = 0;
    write_value(bytes, gem_int(expires));
    write_value(bytes, gem_bytes(box, reply.size + BOX_OVERHEAD));
    talloc_free(box);
    records_put(transaction, reply_key(key), buffer_slice(bytes));
    records_put(transaction, time_key(bytes, expires, key), (struct slice){0});
}

struct expiry {
    struct job job;
    struct timer *timer;
    int deleted;
};

static bool delete_expired(struct job *job)
{
    struct expiry *expiry = (struct expiry *)job;
    struct transaction *transaction = transaction_current();
    struct range range = range_of_object(ID_REPLIES_BY_TIME);
    uint64_t now = (uint64_t)gem_now_ms();
    struct held_key found;
    struct held_key next;

    for (expiry->deleted = 0; expiry->deleted < EXPIRY_STEP &&
                              records_seek(transaction, range, false, &found, READ_UNNOTICED) != NULL &&
                              load_u64(found.bytes) < now;
         expiry->deleted++) {
        records_delete(transaction, found.key);
        records_delete(transaction,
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

static void describe(const struct job *job, char *text, size_t size)
{
    (void)job;
    snprintf(text, size, "expiring stored replies");
}

static void run(void *data)
{
    struct expiry *expiry = data;

    /* The deadline is short, so that the job never keeps a gem from stopping. */
    expiry->job.deadline = clock_ms() + EXPIRY_INTERVAL_MS;
    bool has_more = job_run(&expiry->job) == ENDING_DONE && expiry->deleted == EXPIRY_STEP;
    timer_start(expiry->timer, has_more ? 0 : EXPIRY_INTERVAL_MS);
}

static void start(void *data)
{
    const struct expiry *expiry = data;

    scheduler_start(expiry->job.runner->scheduler, run, data);
}

TALLOC_CTX *stored_replies_start_expiry(TALLOC_CTX *owner, struct runner *runner)
{
    static const struct job_kind kind = {delete_expired, give_up, describe, NULL};
    struct expiry *expiry = must(talloc_zero(owner, struct expiry));

    expiry->job = (struct job){
        .kind = &kind, .runner = runner, .isolation = GEM_SNAPSHOT, .timeout_ms = EXPIRY_INTERVAL_MS};
    expiry->timer = loop_timer(expiry, runner->loop, start, expiry);
    timer_start(expiry->timer, EXPIRY_INTERVAL_MS);
    return expiry;
}
