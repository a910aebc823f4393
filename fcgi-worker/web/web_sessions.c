/* Files tickets by the hash of their id, by user and by when they are next due to be looked at. */
#include "fcgi-worker/web/web_sessions.h"

#include <gempool/clock.h>
#include <gempool/cursor.h>
#include <gempool/lock.h>
#include <gempool/memory.h>
#include <gempool/object.h>
#include <inttypes.h>
#include <string.h>

#include "db/objects/system_objects.h"
#include "fcgi-worker/http/crypto.h"

#define BY_ID "web sessions"
#define BY_USER "web sessions by user"
#define BY_TIME "web sessions by time"

enum {
    /*
     * The time of the last request is saved at most this many times in an idle period, so most requests write
     * nothing. The period is lengthened by one such interval, so that no web session expires early.
     */
    NOTES_PER_IDLE = 30,
    EXPIRY_STEP = 200,
    DIGEST_BYTES = 24
};

struct digest {
    char text[sodium_base64_ENCODED_LEN(DIGEST_BYTES, sodium_base64_VARIANT_URLSAFE_NO_PADDING)];
};

static const char *digest_of(const char *text, struct digest *room)
{
    uint8_t bytes[DIGEST_BYTES];

    crypto_start();
    crypto_generichash(bytes, sizeof bytes, (const uint8_t *)text, strlen(text), NULL, 0);
    return sodium_bin2base64(room->text, sizeof room->text, bytes, sizeof bytes,
                             sodium_base64_VARIANT_URLSAFE_NO_PADDING);
}

static gem_object *shelf(const struct launch *launch, const char *name)
{
    return system_object(launch->application, name, gem_new_dict);
}

static const char *user_key(const char *user, gem_object *ticket)
{
    return gem_format("%s%" PRIx64, digest_of(user, &(struct digest){0}), gem_id(ticket));
}

static const char *time_key(int64_t due, uint64_t id)
{
    return gem_format("%012" PRIx64 "%" PRIx64, (uint64_t)due, id);
}

static int64_t note_interval(const struct launch *launch)
{
    return launch_number(launch, "web-session-idle") / NOTES_PER_IDLE;
}

static int64_t expiry_by_settings(const struct launch *launch, int64_t started, int64_t seen)
{
    int64_t idle = seen + launch_number(launch, "web-session-idle") + note_interval(launch);
    int64_t old = started + launch_number(launch, "web-session-lifetime");

    return idle < old ? idle : old;
}

/* The expiry is stored because the maintenance gem may belong to a server with other settings. */
static void note_request(const struct launch *launch, gem_object *ticket, int64_t now)
{
    gem_set(ticket, "seen", now);
    gem_set(ticket, "expires", expiry_by_settings(launch, ticket_started(ticket), now));
}

static void schedule(const struct launch *launch, gem_object *ticket)
{
    int64_t due = gem_get_int(ticket, "expires");

    gem_set(ticket, "due", due);
    gem_set(shelf(launch, BY_TIME), time_key(due, gem_id(ticket)), ticket);
}

static void unschedule(const struct launch *launch, gem_object *ticket)
{
    gem_remove(shelf(launch, BY_TIME), time_key(gem_get_int(ticket, "due"), gem_id(ticket)));
}

gem_object *ticket_find(const struct launch *launch, const char *id)
{
    gem_object *tickets = system_object(launch->application, BY_ID, NULL);
    struct digest room;

    if (tickets == NULL)
        return NULL;
    return gem_get_object(tickets, digest_of(id, &room));
}

gem_object *ticket_issue(const struct launch *launch, const char *id, gem_object *object, const char *user,
                         int64_t started)
{
    gem_object *ticket = gem_new_object("WebSessionTicket");
    struct digest room;
    const char *digest = digest_of(id, &room);

    gem_set(ticket, "user", user);
    gem_set(ticket, "object", object);
    gem_set(ticket, "started", started);
    gem_set(ticket, "digest", digest);
    note_request(launch, ticket, gem_now_ms());
    schedule(launch, ticket);
    gem_set(shelf(launch, BY_ID), digest, ticket);
    if (user != NULL)
        gem_set(shelf(launch, BY_USER), user_key(user, ticket), ticket);
    return ticket;
}

gem_object *ticket_object(gem_object *ticket)
{
    return gem_get_object(ticket, "object");
}

const char *ticket_user(gem_object *ticket)
{
    return gem_get_string_or(ticket, "user", NULL);
}

int64_t ticket_started(gem_object *ticket)
{
    return gem_get_int(ticket, "started");
}

/* A shortened timeout applies at once. A lengthened one does not revive a web session that has expired. */
bool ticket_is_live(const struct launch *launch, gem_object *ticket, int64_t now)
{
    return now < gem_get_int(ticket, "expires") &&
           now < expiry_by_settings(launch, ticket_started(ticket), gem_get_int(ticket, "seen"));
}

void ticket_use(const struct launch *launch, gem_object *ticket)
{
    int64_t now = gem_now_ms();
    int64_t seen = gem_get_int(ticket, "seen");

    if (now - seen < note_interval(launch))
        return;
    note_request(launch, ticket, now);
    gem_touch(ticket_object(ticket));
}

void ticket_revoke(const struct launch *launch, gem_object *ticket)
{
    const char *user = ticket_user(ticket);

    gem_touch(ticket_object(ticket));
    unschedule(launch, ticket);
    gem_remove(shelf(launch, BY_ID), gem_get_string(ticket, "digest"));
    if (user != NULL)
        gem_remove(shelf(launch, BY_USER), user_key(user, ticket));
}

int64_t tickets_revoke(const struct launch *launch, const char *user, const gem_object *object)
{
    gem_object *tickets = system_object(launch->application, BY_USER, NULL);
    int64_t now = gem_now_ms();
    int64_t live = 0;
    struct digest room;

    if (tickets == NULL)
        return 0;
    for (gem_cursor *each = gem_scan_where(gem_scan(tickets), GEM_PREFIX, digest_of(user, &room));
         gem_next(each);) {
        gem_object *ticket = gem_as_object(gem_cursor_value(each));
        if (object != NULL && ticket_object(ticket) != object)
            continue;
        live += now < gem_get_int(ticket, "expires");
        ticket_revoke(launch, ticket);
    }
    return live;
}

/*
 * Requests do not update a ticket's entry in BY_TIME. So a ticket that comes due may still be live, and is
 * then filed under a later time.
 */
bool tickets_expire(const struct launch *launch)
{
    gem_object *tickets = system_object(launch->application, BY_TIME, NULL);
    int64_t now = gem_now_ms();
    int done = 0;

    if (tickets == NULL)
        return false;
    for (gem_cursor *each = gem_scan_where(gem_scan(tickets), GEM_BEFORE, time_key(now, 0));
         gem_next(each);) {
        gem_object *ticket = gem_as_object(gem_cursor_value(each));
        /*
         * A request has this web session locked. Deleting it would make the whole batch wait for that
         * request.
         */
        if (gem_any_lock(ticket_object(ticket)) != GEM_NO_LOCK)
            continue;
        if (gem_get_int(ticket, "expires") <= now) {
            ticket_revoke(launch, ticket);
        } else {
            unschedule(launch, ticket);
            schedule(launch, ticket);
        }
        if (++done == EXPIRY_STEP) {
            gem_cursor_close(each);
            return true;
        }
    }
    return false;
}
