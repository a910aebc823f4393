/* Keeps a connection to each member, and the list of members as the master gives it. */
#include "db/cluster/roster.h"

#include <bsd/sys/queue.h>
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/store/replication.h"
#include "db/store/repository.h"
#include "db/wire/shared.h"

enum {
    ASKS_A_LEASE = 5,
    LONGEST_PAUSE_MS = 200,
    PATIENT_LEASES = 3,
    LIST_LIMIT = 4 * MEMBER_LIMIT
};

struct watched_member {
    struct roster *roster;
    LIST_ENTRY(watched_member) link;
    struct address address;
    struct stream *stream;
    int64_t asked_at;    /* 0 unless an answer is awaited */
    json_t *answer;      /* the latest on this connection */
    const char *failure; /* of the last connection, or NULL */
    bool wrong_key;
};

struct roster {
    struct network *network;
    const struct cluster_config *config;
    struct member_status *status;
    void (*on_news)(void *data);
    void *data;
    struct timer *timer;
    int lease_ms;
    json_t *members; /* "listen" is "" for one that has not been heard of, and "replication" for a first
                        contact */
    json_t *saved;
    LIST_HEAD(, watched_member) watched_members;
    struct address master; /* as last logged */
};

static json_t *find_member(const json_t *members, const char *name, const char *value)
{
    size_t index;
    json_t *member;

    json_array_foreach (members, index, member) {
        if (value[0] != '\0' && strcmp(json_text_or_empty(member, name), value) == 0)
            return member;
    }
    return NULL;
}

static json_t *new_member(const char *listen, const char *replication)
{
    return must(json_pack("{ss ss}", "listen", listen, "replication", replication));
}

static void learn(struct roster *roster, const json_t *member)
{
    const char *listen = json_text_or_empty(member, "listen");
    const char *replication = json_text_or_empty(member, "replication");
    json_t *known = find_member(roster->members, "replication", replication);
    struct address address;

    if (!address_parse(&address, listen) || !address_parse(&address, replication))
        return;
    if (known == NULL)
        known = find_member(roster->members, "listen", listen);
    if (known != NULL)
        json_object_update_new(known, new_member(listen, replication));
    else if (json_array_size(roster->members) < LIST_LIMIT)
        json_array_append_new(roster->members, new_member(listen, replication));
}

static void set_members(struct roster *roster, json_t *members)
{
    json_decref(roster->members);
    roster->members = must(members);
}

/* Berkeley DB has the last word on who is a member, but knows only where each replicates. */
static void list_own_group(struct roster *roster)
{
    const struct cluster_config *config = roster->config;
    struct group_status membership = replication_status();
    json_t *members = json_pack("[o]", new_member(config->known_as.text, config->replication.text));

    for (size_t i = 0; i < membership.count; i++) {
        const char *replication = membership.peers[i].address.text;
        const json_t *known = find_member(roster->members, "replication", replication);
        json_array_append_new(members, new_member(json_text_or_empty(known, "listen"), replication));
    }
    set_members(roster, members);
}

static struct watched_member *find_watched(const struct roster *roster, const char *listen)
{
    struct watched_member *watched = LIST_FIRST(&roster->watched_members);

    while (watched != NULL && strcmp(watched->address.text, listen) != 0)
        watched = LIST_NEXT(watched, link);
    return watched;
}

/* A replaced master may still claim to lead, so the claim with the latest epoch wins. */
static const struct watched_member *find_master(const struct roster *roster)
{
    const struct watched_member *master = NULL;
    const struct watched_member *watched;

    LIST_FOREACH (watched, &roster->watched_members, link) {
        if (json_flag(watched->answer, "leads") &&
            (master == NULL || json_number(watched->answer, "epoch") > json_number(master->answer, "epoch")))
            master = watched;
    }
    return roster->status->leads ? NULL : master;
}

const struct address *roster_master(const struct roster *roster)
{
    const struct watched_member *master = find_master(roster);

    return master != NULL ? &master->address : NULL;
}

static void take_answer(struct watched_member *watched, json_t *answer)
{
    struct roster *roster = watched->roster;
    const json_t *members = json_object_get(answer, "members");
    int64_t lease_ms = json_number(answer, "lease_ms");
    size_t index;
    json_t *member;

    json_decref(watched->answer);
    watched->answer = answer;
    watched->asked_at = 0;
    watched->wrong_key = false;

    const struct watched_member *master = find_master(roster);
    if (!roster->config->is_member && lease_ms >= SHORTEST_LEASE_MS && lease_ms <= LONGEST_LEASE_MS)
        roster->lease_ms = (int)lease_ms;
    if (master == watched && json_array_size(members) > 0) {
        set_members(roster, json_deep_copy(members));
        roster->status->acknowledged = (uint64_t)json_number(answer, "commit");
        roster->status->unlisted =
            find_member(members, "replication", roster->config->replication.text) == NULL;
    } else if (master == NULL && !roster->status->leads) {
        json_array_foreach (members, index, member) {
            learn(roster, member);
        }
    }
}

static void lose(struct watched_member *watched, const char *failure)
{
    if (watched->stream->wrong_key && !watched->wrong_key)
        log_error("the member at %s refuses this home's key", watched->address.text);
    watched->wrong_key = watched->stream->wrong_key;
    watched->failure = failure;
    watched->asked_at = 0;
    json_decref(watched->answer);
    watched->answer = NULL;
    TALLOC_FREE(watched->stream);
}

static void save(struct roster *roster)
{
    char *text = must(json_dumps(roster->members, JSON_INDENT(2)));

    if (!cluster_write(roster->config->home, CLUSTER_MEMBERS, text))
        log_error("cannot write cluster/" CLUSTER_MEMBERS ": %s", strerror(errno));
    free(text);
    json_decref(roster->saved);
    roster->saved = json_deep_copy(roster->members);
}

/* Such a member stores whatever the master sends, and would misread it once elected. */
static void look_for_earlier_formats(const struct roster *roster)
{
    const struct watched_member *watched = LIST_FIRST(&roster->watched_members);

    while (watched != NULL &&
           (watched->answer == NULL || json_number(watched->answer, "format") >= FORMAT_VERSION))
        watched = LIST_NEXT(watched, link);
    if (watched != NULL && !roster->status->mixed)
        log_error(
            "the member at %s runs an earlier gempool: stop it, and upgrade it. Until then, no upgraded "
            "member that starts joins the cluster",
            watched->address.text);
    roster->status->mixed = watched != NULL;
}

static void spread_news(struct roster *roster)
{
    const struct watched_member *watched;
    bool awaited = false;

    if (!json_equal(roster->members, roster->saved))
        save(roster);
    look_for_earlier_formats(roster);
    LIST_FOREACH (watched, &roster->watched_members, link)
        awaited |= watched->answer == NULL && watched->failure == NULL;
    if (!awaited || find_master(roster) != NULL)
        roster->status->informed = true;
    roster->on_news(roster->data);
}

static void on_watched(void *data)
{
    struct watched_member *watched = data;

    for (json_t *answer; (answer = stream_hear(watched->stream)) != NULL;)
        take_answer(watched, answer);
    if (watched->stream->ended)
        lose(watched, watched->stream->failure);
    spread_news(watched->roster);
}

static void ask(struct watched_member *watched)
{
    const struct roster *roster = watched->roster;

    if (watched->asked_at != 0 && clock_ms() - watched->asked_at > (int64_t)PATIENT_LEASES * roster->lease_ms)
        lose(watched, "it does not answer");
    if (watched->asked_at != 0)
        return;
    if (watched->stream == NULL) {
        watched->stream = stream_connect(watched, roster->network, &watched->address);
        watched->stream->on_event = on_watched;
        watched->stream->data = watched;
    }
    watched->asked_at = clock_ms();
    stream_say(watched->stream,
               json_pack("{ss ss ss}", "ask", "status", "listen", roster->config->known_as.text,
                         "replication", roster->config->replication.text));
    if (watched->stream->ended)
        lose(watched, watched->stream->failure);
}

static int end_watched(struct watched_member *watched)
{
    LIST_REMOVE(watched, link);
    json_decref(watched->answer);
    return 0;
}

static void watch_members(struct roster *roster)
{
    struct address address;
    struct watched_member *watched;
    struct watched_member *next;
    size_t index;
    json_t *member;

    LIST_FOREACH_SAFE (watched, &roster->watched_members, link, next) {
        if (find_member(roster->members, "listen", watched->address.text) == NULL)
            talloc_free(watched);
    }
    json_array_foreach (roster->members, index, member) {
        if (!address_parse(&address, json_text_or_empty(member, "listen")) ||
            find_watched(roster, address.text) != NULL ||
            strcmp(address.text, roster->config->known_as.text) == 0)
            continue;
        watched = must(talloc(roster, struct watched_member));
        *watched = (struct watched_member){.roster = roster, .address = address};
        LIST_INSERT_HEAD(&roster->watched_members, watched, link);
        talloc_set_destructor(watched, end_watched);
    }
}

static void make_round(void *data)
{
    struct roster *roster = data;
    int pause_ms = roster->lease_ms / ASKS_A_LEASE;
    struct watched_member *watched;

    if (roster->status->leads)
        list_own_group(roster);
    watch_members(roster);
    LIST_FOREACH (watched, &roster->watched_members, link)
        ask(watched);

    const struct address *master = roster_master(roster);
    if (master != NULL && strcmp(master->text, roster->master.text) != 0)
        log_info("the master is at %s", master->text);
    roster->master = master != NULL ? *master : (struct address){0};
    spread_news(roster);
    timer_start(roster->timer, pause_ms < LONGEST_PAUSE_MS ? pause_ms : LONGEST_PAUSE_MS);
}

static int end_roster(struct roster *roster)
{
    while (!LIST_EMPTY(&roster->watched_members))
        talloc_free(LIST_FIRST(&roster->watched_members));
    json_decref(roster->members);
    json_decref(roster->saved);
    return 0;
}

struct roster *roster_new(TALLOC_CTX *owner, struct loop *loop, struct network *network,
                          const struct cluster_config *config, struct member_status *status,
                          void (*on_news)(void *data), void *data)
{
    struct roster *roster = must(talloc(owner, struct roster));

    *roster = (struct roster){.network = network,
                              .config = config,
                              .status = status,
                              .on_news = on_news,
                              .data = data,
                              .timer = loop_timer(roster, loop, make_round, roster),
                              .lease_ms = config->lease_ms,
                              .members = cluster_members(config->home)};
    roster->saved = json_deep_copy(roster->members);
    talloc_set_destructor(roster, end_roster);
    timer_start(roster->timer, 0);
    return roster;
}

char *roster_trouble(TALLOC_CTX *owner, const struct roster *roster, bool *final)
{
    char *trouble = must(talloc_strdup(owner, "the cluster has no master that this host can reach"));
    const struct watched_member *watched;
    bool refused = false;
    bool answered = roster->config->is_member;

    LIST_FOREACH (watched, &roster->watched_members, link) {
        refused |= watched->wrong_key;
        answered |= watched->answer != NULL;
        trouble = must(talloc_asprintf_append(trouble, "; %s: %s", watched->address.text,
                                              watched->answer != NULL    ? "it is a replica"
                                              : watched->failure != NULL ? watched->failure
                                                                         : "it has not answered yet"));
    }
    *final = refused && !answered;
    return trouble;
}

static json_t *describe_self(const struct roster *roster)
{
    const struct member_status *status = roster->status;
    bool leads = status->leads;

    return must(json_pack("{sb sb sb sI sI si sO si}", "leads", leads, "serves",
                          leads && lease_clock_ms() < replication_lease(), "caught_up",
                          replication_status().caught_up, "epoch", (json_int_t)status->epoch, "commit",
                          (json_int_t)status->commit, "lease_ms", roster->lease_ms, "members",
                          roster->members, "format", FORMAT_VERSION));
}

json_t *roster_answer(struct roster *roster, const json_t *question)
{
    if (roster->status->leads) {
        learn(roster, question);
        list_own_group(roster);
    }
    return describe_self(roster);
}

static json_t *report_member(const json_t *member, const json_t *answer, const json_t *master)
{
    bool is_master = answer != NULL && answer == master;
    int64_t commit = json_number(answer, "commit");
    int64_t lag = json_number(master, "commit") - commit;

    return json_pack("{ss ss ss sb so so}", "listen", json_text_or_empty(member, "listen"), "replication",
                     json_text_or_empty(member, "replication"), "role",
                     answer == NULL ? "unreachable"
                     : is_master    ? "master"
                                    : "replica",
                     "caught_up", is_master || (master != NULL && json_flag(answer, "caught_up")), "commit",
                     answer != NULL ? json_integer(commit) : json_null(), "lag",
                     answer != NULL && master != NULL ? json_integer(lag > 0 ? lag : 0) : json_null());
}

json_t *roster_report(const struct roster *roster)
{
    const struct cluster_config *config = roster->config;
    const struct watched_member *other = find_master(roster);
    json_t *own = describe_self(roster);
    const json_t *master = other != NULL ? other->answer : own;
    json_t *members = json_array();
    bool final;
    char *trouble = roster_trouble(NULL, roster, &final);
    size_t index;
    json_t *member;

    if (!json_flag(master, "serves"))
        master = NULL;
    json_array_foreach (roster->members, index, member) {
        const char *listen = json_text_or_empty(member, "listen");
        const struct watched_member *watched = find_watched(roster, listen);
        bool is_self = config->is_member && strcmp(listen, config->known_as.text) == 0;
        json_array_append_new(members, report_member(member,
                                                     is_self           ? own
                                                     : watched != NULL ? watched->answer
                                                                       : NULL,
                                                     master));
    }

    json_t *report =
        json_pack("{ss si ss? ss? si so ss* sb}", "role",
                  !config->is_member ? "remote"
                  : master == own    ? "master"
                                     : "replica",
                  "pid", (int)getpid(), "listen", config->is_member ? config->known_as.text : NULL, "master",
                  master == NULL  ? NULL
                  : other != NULL ? other->address.text
                                  : config->known_as.text,
                  "lease_ms", roster->lease_ms, "members", members, "trouble",
                  master == NULL ? trouble : NULL, "wrong_key", final);
    json_decref(own);
    talloc_free(trouble);
    return must(report);
}
