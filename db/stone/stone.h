/* The stone's state, and the parts of it that call one another. All of it belongs to the loop's thread. */
#ifndef DB_STONE_STONE_H
#define DB_STONE_STONE_H

#include <gempool/lock.h>

#include "db/core/audit.h"
#include "db/stone/feed.h"
#include "db/stone/receipts.h"
#include "db/stone/retention.h"
#include "db/stone/versions.h"
#include "db/stone/writer.h"
#include "db/wire/channel.h"
#include "db/wire/keymap.h"
#include "db/wire/shared.h"

/* An accepted commit whose verdict waits for the disk (invariant 1). */
struct acceptance {
    uint64_t sequence;
    uint64_t commit;
};

/* A connection. It is a session once it has logged in. */
struct client {
    struct stone *stone;
    TAILQ_ENTRY(client) link;
    struct channel *channel;
    struct watch *watch;
    bool stalled; /* its next message cannot be handled yet, and nothing more is read until it is */
    bool closing; /* it goes at the end of this turn of the loop */

    uint32_t session; /* its number; 0 before login */
    pid_t pid;
    const char *host; /* NULL for this one */
    char *label;
    bool pipelined;
    struct kept_receipt *receipt;
    struct pin *pin;
    struct buffer acceptances;
    size_t fills;           /* its misses that have no answer yet */
    bool follows_feed;      /* its host's proxy keeps a page cache, */
    uint64_t feed_position; /* which has the feed up to here, or is being sent it */
    uint64_t feed_newest;   /* the newest commit that the proxy was told of on this connection */
    struct keymap retry_locks[RETRY_KIND_COUNT]; /* by owner */

    struct keymap owners; /* the owners of this session's locks */
    size_t lock_count;

    LIST_HEAD(, interest) interests; /* its notify set */
    TAILQ_HEAD(, interest) changed;
    size_t interest_count;
    bool owes_taken; /* it has not yet acknowledged the last CHANGED notice */
    size_t signals_untaken;

    uint64_t backlog_view; /* the view that it was warned about, plus one */
    int64_t warned_at;
    uint64_t over_limit_view; /* the view that was found past history-limit, plus one */
    int64_t over_limit_since;
};

struct stone_options {
    const char *home;
    struct repository *repository; /* in a cluster, the caller's own. The stone then does not listen */
    struct store_options store;
    uint64_t page_cache_size; /* 0 for one that suits the machine */
    uint64_t disk_reserve;
    size_t history_memory;
    uint64_t history_limit; /* 0 for none */
    uint64_t backlog_threshold;
    int64_t backlog_timeout_ms;
    int64_t retention_ms;
    uint64_t retention_limit; /* 0 for none */
    int64_t continuation_lifetime_ms;
    uint64_t continuation_history;
};

struct stone {
    struct stone_options options;
    struct loop *loop;
    struct repository *repository;
    struct history *history;
    struct versions *versions;
    struct receipts *receipts;
    struct writer *writer;
    struct cache *cache;
    struct fills *fills;
    struct commit_numbers *numbers;
    int numbers_fd;
    uint64_t id; /* random: it tells a proxy whose feed it is following */
    struct feed feed;
    uint64_t feed_published; /* the end of the last whole commit in it */

    uint64_t newest;
    uint64_t durable;
    uint64_t batched;        /* the newest commit given to the writer */
    uint64_t opening_commit; /* no one logs in until it is durable */
    uint64_t own_commit;     /* the last that the stone made for itself */
    int64_t batch_began_us;
    uint64_t batch_target;     /* how many commits the next batch waits for */
    int64_t batch_deadline_us; /* when it stops waiting for them */
    bool gem_is_working;       /* the last message was a gem's read, so its next commit is on the way */

    bool opened;
    int listener;
    struct watch *listening;
    TAILQ_HEAD(, client) clients;
    size_t sessions;
    uint32_t last_session;
    bool unblocked; /* something that a stalled client or a waiting lock may need has happened */

    struct locks *locks;
    struct retry_locks *retry_locks;
    struct keymap interests;
    struct garbage *garbage;
    struct continuations *continuations;
    struct retention *retention;
    struct disk_space *disk_space;

    struct timer *upkeep;
    int64_t receipts_expired_at;
    int64_t compaction_rests_until_us;
    uint64_t history_at_last_check; /* history's bytes at limits_check_sessions */
    struct buffer scratch;
    struct buffer ends; /* the continuations that the commit being handled ends */
};

/* What became of a message. */
enum handled {
    HANDLED,
    STALLED, /* offer it again once the stone is unblocked */
    MALFORMED
};

typedef enum handled message_handler(struct client *client, struct reader *fields);

/* stone.c */

/* Opens the repository and listens. Returns NULL with a message in *error. */
struct stone *stone_open(TALLOC_CTX *owner, struct loop *loop, const struct stone_options *options,
                         char **error);

/* Waits for events, handles them, starts a batch if it can, and sends what is due. With hurry, it does not
 * wait. */
void stone_turn(struct stone *stone, bool hurry);

/* Takes no more messages, makes what it has accepted durable, answers for it, and frees the stone. */
void stone_close(struct stone *stone);

/* The oldest view from which history is kept durably, or UNPINNED. */
uint64_t stone_retained(const struct stone *stone);

/* The views that are in use. The result lasts until the stone's scratch buffer is next used. */
struct views stone_views(struct stone *stone);

/* audit.c */

/* For debug builds, between turns. It aborts if a rule is broken. */
void stone_audit(struct stone *stone);

/* clients.c */

void clients_accept(void *data, uint32_t events);

/* Takes over a connection. */
struct client *clients_add(struct stone *stone, int fd);

/* Offers each stalled client's message again. */
void clients_resume(struct stone *stone);

/* Sends what each client is owed, and drops those that have gone. */
void clients_send(struct stone *stone);

/* Whether it has left so much unread that it is to be sent no more than it must. */
bool client_is_behind(const struct client *client);

/* Tells the client why, and hangs up at the end of the turn. Nothing more that it sent is handled. */
void client_dismiss(struct client *client, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* login.c */

message_handler handle_login, handle_probe, handle_logout, handle_ids, handle_sessions;

/* Releases all that a client's session holds. */
void session_end(struct client *client);

/* reads.c */

message_handler handle_view, handle_unpin, handle_fetch, handle_retained;

/*
 * Adds to a message what a FETCH of one key would answer for a pinned view. False if that would wait for the
 * disk or meets damage; the message must then be cancelled.
 */
bool fetch_in_haste(struct versions *versions, uint64_t view, struct key key, struct buffer *answer);

/* Whether the client has pinned the view, so that the stone can still answer for it. */
bool client_has_view(const struct client *client, uint64_t view);

/* How many durable commits its view is behind. 0 while it has none, or is moving to a new one. */
uint64_t client_backlog(const struct client *client);

/* fills.c */

message_handler handle_fill, handle_run;

struct fills *fills_new(struct stone *stone);

/* The versions that commits after this one superseded must stay in memory (rule 11). UINT64_MAX for none. */
uint64_t fills_floor(const struct fills *fills);
void fills_forget(struct client *client);

/* publication.c */

message_handler handle_feed;

/* Call the first for each write of the newest commit, and then the second. The client is NULL for the stone.
 */
void publish_write(struct stone *stone, struct key key, const struct record *record);
void publish_commit(struct stone *stone, const struct client *client, uint64_t sequence);

/* If the client follows the feed, sends what it has not had. */
void send_feed(struct client *client);

/* commit.c */

message_handler handle_commit, handle_check;

/* Applies operations as a commit of the stone's own, which nothing can refuse. */
void commit_own(struct stone *stone, struct slice operations);

/* Sends the verdicts of the client's commits that have become durable. */
void send_acceptances(struct client *client);

/* garbage.c */

message_handler handle_collect;

struct garbage *garbage_new(struct stone *stone);
bool is_collector(const struct client *client);
void garbage_forget(struct client *client);

/* Notes the roots that a write gives the collector. Call it before the write, once the commit is numbered. */
void garbage_note_write(struct stone *stone, const struct client *writer, struct key key,
                        const struct record *record);

/* If a write made on that view changes or refers to a collected object, that object's id. Otherwise 0. */
uint64_t garbage_objection(struct client *client, const struct operation *write, uint64_t view);

/* continuations.c */

struct continuations *continuations_new(struct stone *stone);
void continuations_close(struct continuations *all);
uint64_t continuations_count(const struct continuations *all);

/* The oldest view that a continuation needs, or UNPINNED. */
uint64_t continuations_oldest(const struct continuations *all);

/* Call these before each write under ID_CONTINUATIONS, after the commit, and once a batch is durable. */
void continuations_note_write(struct continuations *all, struct key key, const struct record *record);
void continuations_note_commit(struct continuations *all);
void continuations_note_durable(struct continuations *all);

/* The stone parses continuations' pins, locks and end markers. False for a write of a malformed one. */
bool continuations_well_formed(const struct operation *operation);

/* Whether the write begins a continuation on a view whose history is no longer whole. */
bool continuations_refuse_pin(const struct stone *stone, const struct operation *write);

struct committer {
    struct client *client;
    uint64_t owner;    /* of its locks */
    struct slice ends; /* the ids, as u64, of the continuations that its commit ends */
};

/* lock_against for a commit that writes under ID_CONTINUATIONS. It names the locked object in *id. */
gem_lock_kind continuations_lock_against(const struct committer *committer, const struct operation *write,
                                         uint64_t *id);

/* Ends some that have expired, or deletes some of what ended ones left. True if it did anything. */
bool continuations_keep_up(struct continuations *all);

/* history_limits.c */

/* The oldest view that retention may keep, and the oldest that a continuation or a session may. 0 allows any.
 */
uint64_t limits_retention_cutoff(const struct stone *stone);
uint64_t limits_view_cutoff(const struct stone *stone);

/* Dismisses the sessions that have stayed on a view before limits_view_cutoff. */
void limits_check_sessions(struct stone *stone);

/* Whether history has grown so much since limits_check_sessions that the limits need checking now. */
bool limits_check_is_due(const struct stone *stone);

/* locks.c */

message_handler handle_lock, handle_lock_wait, handle_unlock, handle_locks;

struct locks *locks_new(struct stone *stone);

/* The kind of lock that stops this owner from writing the object. Its own read lock does. */
gem_lock_kind lock_against(struct client *client, uint64_t owner, uint64_t id);

/* The kind of a lock on the object that clashes with this kind, and whose holder is not excused. */
typedef bool lock_excuse(void *data, const struct client *client, uint64_t owner, gem_lock_kind kind);
gem_lock_kind lock_in_the_way(struct stone *stone, uint64_t id, gem_lock_kind kind, lock_excuse *excused,
                              void *data);

/* Gives an owner a lock, whoever else holds or awaits one. */
void locks_seize(struct client *client, uint64_t number, uint64_t id, gem_lock_kind kind);

/* Ends the locks and the wait of one owner, or of all the client's. */
void locks_release(struct client *client, uint64_t owner);
void locks_release_all(struct client *client);

/* notices.c */

message_handler handle_watch, handle_send_signal, handle_taken;

/* Notes that a commit wrote an object. Those who watch it are told once that is durable (invariant 1). */
void notices_note_write(struct stone *stone, uint64_t id, uint64_t commit);
void notices_send_changes(struct client *client);
void notices_forget(struct client *client);

/* Warns sessions whose views are too far behind, and dismisses those that may be and have not listened. */
void notices_check_backlog(struct stone *stone);

/* disk_space.c */

enum admission {
    ADMITTED,
    ADMIT_LATER, /* ask again once the commits before it are durable */
    REFUSED_FULL,
    REFUSED_DAMAGED
};

struct disk_space *disk_space_new(struct stone *stone);

/* Whether a commit of that size may be written. If so, its room is set aside. */
enum admission disk_space_admit(struct disk_space *space, size_t bytes, size_t writes);

/* Whether every commit is being refused. */
bool disk_space_refuses(const struct disk_space *space);

/* Whether commits are refused because an earlier stone stopped at a damaged page. */
bool disk_space_damaged(const struct disk_space *space);

/* compaction.c */

message_handler handle_compact;
message_handler handle_checkpoint;

/* retry_locks.c. What commit.c needs besides is in retry_locks.h. */

message_handler handle_retry_lock, handle_retry_unlock;

struct retry_locks *retry_locks_new(struct stone *stone);

/* Ends leases that have run out, and grants what can be granted. */
void retry_locks_grant(struct retry_locks *all);

/* How many locks of short transactions are granted or waiting. Each stands for a commit, or several. */
size_t retry_locks_count_short(const struct retry_locks *all);

/* Ends an owner's lock or its wish for one, or all of the client's. */
void retry_lock_release(struct client *client, uint64_t owner, enum retry_kind kind);
void retry_locks_release_all(struct client *client);

/* Part of stone_audit. */
void retry_locks_audit(const struct retry_locks *all);

#endif
