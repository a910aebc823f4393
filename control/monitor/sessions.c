/* The commands that ask the stone about its sessions and their locks. Neither starts one. */
#include <gempool/object.h>
#include <inttypes.h>
#include <stdio.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/monitor/commands.h"
#include "db/transaction/records.h"

enum {
    STONE_PATIENCE_MS = 10000
};

struct listing {
    gem_session *session;
    bool as_json;
    json_t *sessions;    /* by number */
    struct buffer locks; /* of struct lock_entry */
};

static const char *state_of(bool pipelined, bool has_view, bool outside)
{
    if (!has_view)
        return "idle";
    return pipelined ? "serving" : outside ? "outside" : "transaction";
}

static void ask_sessions(struct listing *listing)
{
    struct link *link = listing->session->link;
    struct reader answer;

    link_tell(link, MESSAGE_SESSIONS);
    if (!link_ask(link, MESSAGE_SESSIONS, &answer))
        session_lost(listing->session);
    while (answer.left > 0) {
        json_int_t number = (json_int_t)read_varint(&answer);
        json_int_t pid = (json_int_t)read_varint(&answer);
        struct slice label = read_sized(&answer);
        bool pipelined = read_byte(&answer) != 0;
        bool has_view = read_byte(&answer) != 0;
        bool outside = read_byte(&answer) != 0;
        json_int_t behind = (json_int_t)read_varint(&answer);
        json_int_t locks = (json_int_t)read_varint(&answer);
        if (number != link->session)
            json_object_set_new(listing->sessions, text_format(link, "%lld", number),
                                json_pack("{sI sI ss ss sI sI}", "session", number, "pid", pid, "label",
                                          text_printable(link, label.data, label.size), "state",
                                          state_of(pipelined, has_view, outside), "behind", behind, "locks",
                                          locks));
    }
}

static void print_line(const json_t *line)
{
    json_dumpf(line, stdout, JSON_COMPACT);
    putchar('\n');
}

static void show_sessions(void *data)
{
    struct listing *listing = data;
    const char *number;
    json_t *each;

    ask_sessions(listing);
    if (!listing->as_json)
        printf("%-10s %-8s %-12s %10s %8s  %s\n", "SESSION", "PID", "STATE", "BEHIND", "LOCKS", "LABEL");
    json_object_foreach (listing->sessions, number, each) {
        if (listing->as_json)
            print_line(each);
        else
            printf("%-10s %-8" PRId64 " %-12s %10" PRId64 " %8" PRId64 "  %s\n", number,
                   json_number(each, "pid"), json_text(each, "state"), json_number(each, "behind"),
                   json_number(each, "locks"), json_text(each, "label"));
    }
}

static void keep_lock(void *data, const struct lock_entry *entry)
{
    buffer_add(data, entry, sizeof *entry);
}

static void show_lock(const struct listing *listing, const struct lock_entry *entry)
{
    TALLOC_CTX *line = talloc_new(listing->session);
    const json_t *owner = json_object_get(listing->sessions, text_format(line, "%" PRIu64, entry->session));
    gem_object *object = gem_find(entry->id);
    const char *name = object != NULL ? gem_class_of(object) : "";
    const char *label = owner != NULL ? json_text(owner, "label") : "";
    const char *kind = entry->kind == GEM_READ_LOCK ? "read" : "write";
    const char *state = entry->waiting ? "waiting" : "held";

    if (listing->as_json)
        print_line(json_owned(line, json_pack("{sI ss ss ss sI sI ss}", "object", (json_int_t)entry->id,
                                              "class", name, "kind", kind, "state", state, "session",
                                              (json_int_t)entry->session, "pid",
                                              (json_int_t)json_number(owner, "pid"), "label", label)));
    else
        printf("%-12" PRIu64 " %-20s %-6s %-8s %-10" PRIu64 " %-8" PRId64 " %s\n", entry->id,
               text_printable(line, name, strlen(name)), kind, state, entry->session,
               json_number(owner, "pid"), label);
    talloc_free(line);
}

static void show_locks(void *data)
{
    struct listing *listing = data;

    gem_begin();
    locks_list(listing->session, 0, UINT64_MAX, keep_lock, &listing->locks);
    ask_sessions(listing);
    if (!listing->as_json)
        printf("%-12s %-20s %-6s %-8s %-10s %-8s %s\n", "OBJECT", "CLASS", "KIND", "STATE", "SESSION", "PID",
               "LABEL");

    const struct lock_entry *entries = (const struct lock_entry *)listing->locks.data;
    for (size_t i = 0; i < listing->locks.size / sizeof *entries; i++) {
        show_lock(listing, &entries[i]);
        records_take_back(transaction_current(), 0);
    }
}

static enum status run_listing(struct invocation *invocation, gem_callback *show)
{
    struct listing listing = {.as_json = option(invocation, "json") != NULL,
                              .sessions = json_owned(invocation, json_object()),
                              .locks.owner = invocation};

    listing.session = session_new(invocation, invocation->home, "gempool");
    listing.session->link->timeout_ms = STONE_PATIENCE_MS;
    if (!session_login(listing.session))
        return status_of(FAIL("%s", link_failure(listing.session->link)));
    gem_use(listing.session);

    const gem_exception *exception = gem_guard(show, NULL, &listing);
    return status_of(exception == NULL || FAIL("%s", gem_exception_message(exception)));
}

enum status command_sessions(struct invocation *invocation)
{
    return run_listing(invocation, show_sessions);
}

enum status command_locks(struct invocation *invocation)
{
    return run_listing(invocation, show_locks);
}
