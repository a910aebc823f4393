/*
 * What sessions and the stone say to each other. A message is a 4-byte big-endian size, a type byte, then the
 * fields listed here; numbers are varints. The stone takes a session's messages in order. A question has one
 * answer, of the same type, or FAILURE. Events and notices arrive at any time; notices are for the user's
 * handlers.
 */
#ifndef DB_WIRE_MESSAGE_H
#define DB_WIRE_MESSAGE_H

#include "db/wire/key.h"

/* Raise it with any change to this folder's encodings. The framing, FAILURE and the start of LOGIN never
 * change. */
#define WIRE_VERSION 4

#define COMMIT_LIMIT ((size_t)200 << 20)
#define COMMIT_WRITE_LIMIT 4000000
#define MESSAGE_LIMIT (COMMIT_LIMIT + ((size_t)8 << 20))

enum message_type {
    /* Answer: text. The stone then hangs up. */
    MESSAGE_FAILURE,
    /*
     * Question: wire version, token (8 bytes), login flags, label. The token names the session across stones.
     * Answer: the stone's random id (8 bytes), session number, epoch, receipt, and whether the session is on
     * another host. It comes with the descriptors of the host's page cache and its uses; and on the stone's
     * own host, of the commit numbers, the pin and the seal.
     */
    MESSAGE_LOGIN,
    /*
     * Question, in place of LOGIN: wire version. Answer: pid, epoch, newest commit, durable commit, sessions,
     * open continuations, how many commits of history they hold, how many the oldest view is behind, and the
     * outcome that a write free of conflicts would have.
     */
    MESSAGE_PROBE,
    /* The session will not be back, so its receipt can go. */
    MESSAGE_LOGOUT,
    /*
     * Question: a commit to wait for; whether the stone should pin the view; an older view to keep pinned;
     * whether the session is outside a transaction. Answer: the view, and the durable commit.
     */
    MESSAGE_VIEW,
    /* The oldest view still needed of those that VIEW pinned, or UNPINNED. */
    MESSAGE_UNPIN,
    /*
     * Question: view, then queries: range, fetch flags, how many records.
     * Answer, for each: records (a holding byte, key, commit, and the bytes if held), HOLDING_NOTHING, and
     * the key where the scan stopped. Only the first query's first key is sent whole whatever its size.
     * The answer is empty if the view is not pinned, and its history has gone.
     */
    MESSAGE_FETCH,
    /* Question: how many. Answer: the first of that many new object ids. */
    MESSAGE_IDS,
    /*
     * Sequence number, view, commit flags and the numbers that those add, lock owner, the sequence
     * numbers of its dependencies and a 0, then operations. If it is accepted, an owner other than 0 gives up
     * its locks and its RETRY_PROTECTION.
     */
    MESSAGE_COMMIT,
    /* Event: sequence number, outcome, commit number, then conflicts. An acceptance waits until it is
     * durable. */
    MESSAGE_VERDICT,
    /*
     * Asks for a RETRY_SHORT: retry owner, lease in milliseconds, then assert operations naming what to lock.
     * Event, which grants a lock of either kind: owner, retry_kind (a byte), newest commit, and whether it
     * had to wait.
     */
    MESSAGE_RETRY_LOCK,
    /* Owner, retry_kind. Gives up that lock, or the wish for it. */
    MESSAGE_RETRY_UNLOCK,
    /*
     * A lock's owner is a number within the session: 0 for a plain session, and one for each request of a
     * gem. Question: owner, kind, view (UNPINNED for none), sequence number seen as in COMMIT, ids. Answer:
     * newest commit, a byte for each id.
     */
    MESSAGE_LOCK,
    /*
     * The same for one id, and then a timeout in milliseconds. Event: owner, newest commit, the
     * byte. With the kind GEM_NO_LOCK, it waits as for a write lock and takes nothing.
     */
    MESSAGE_LOCK_WAIT,
    /* Question: owner, ids; with no ids, all its locks. A wait of the owner's times out. The answer is empty.
     */
    MESSAGE_UNLOCK,
    /* Question: a range of ids. Answer: the id to go on from (8 bytes), then id, kind, whether waiting, and
     * session. */
    MESSAGE_LOCKS,
    /* Question, empty. Answer: number, pid, label, pipelined, has a view, outside, commits behind, and locks
     * of each session. */
    MESSAGE_SESSIONS,
    /* Question: whether to add or remove, ids. The answer is empty. */
    MESSAGE_WATCH,
    /* Question: session, number, text. Answer: a gem_delivery. */
    MESSAGE_SEND_SIGNAL,
    /* Notice: ids that durable commits wrote. The next waits until this one is taken. */
    MESSAGE_CHANGED,
    /* Notice: sender, number, text. */
    MESSAGE_SIGNAL,
    /* Notice: the view that is holding a backlog. */
    MESSAGE_BACKLOG,
    /* The type of a notice that has been dealt with. */
    MESSAGE_TAKEN,
    /*
     * Question: a collect_step. Answer: whether this session is the collector. If so, to BEGIN the newest
     * commit and the next id; to ROOTS, whether there are more, and ids of 8 bytes each.
     */
    MESSAGE_COLLECT,
    /*
     * Question: groups of a view and sized operations. Answer: the newest commit; and for each group, whether
     * the history since its view is whole, and the sized conflicts that commits since then have caused.
     */
    MESSAGE_CHECK,
    /* Question: a time. Answer: the view at that time, and the oldest that is retained. Either may be
     * UNPINNED. */
    MESSAGE_RETAINED,
    /*
     * Question: the place that the last step gave; at first, 0. Answer: a compact_state, the bytes of the
     * trees, the thousandths of the work that are done, and the place.
     */
    MESSAGE_COMPACT,
    /* Question, in place of LOGIN, which db/cluster/proxy.c takes: JSON. Answer: JSON. */
    MESSAGE_CLUSTER,
    /* Question and answer: nothing. The stone then takes a checkpoint soon. */
    MESSAGE_CHECKPOINT,
    /*
     * Question, about a miss in the page cache: a tag, a key, and whether what is wanted lies before it;
     * and if only that key is wanted, the view. Answer, in any order: the tag. The block has then usually
     * been filled; if not, the session uses FETCH. Or the tag is followed by what a FETCH of the key gives.
     */
    MESSAGE_FILL,
    /*
     * What the proxy of a host without the master makes of a FILL. Question: its fields, the gap in the
     * host's cache, and a budget in bytes. Answer: the tag; and unless that failed, a feed position and a
     * run.
     */
    MESSAGE_RUN,
    /*
     * From such a proxy: the feed position that its cache has reached. The stone sends what follows, at once
     * and again before each answer to VIEW or RUN: a position, the newest and the durable commit, and the
     * feed from there. It starts past the proxy's position if the part between is lost.
     */
    MESSAGE_FEED,
    MESSAGE_TYPE_COUNT
};

enum compact_state {
    COMPACT_MORE,
    COMPACT_DONE,
    COMPACT_HELD, /* a backup or a check is reading the files */
    COMPACT_FULL,
    COMPACT_DAMAGED
};

enum collect_step {
    COLLECT_BEGIN,
    COLLECT_ROOTS,
    COLLECT_END
};

enum lock_answer {
    LOCK_GRANTED,
    LOCK_DIRTY,
    LOCK_DENIED,
    LOCK_TIMED_OUT,
    LOCK_DEADLOCK,
    LOCK_TOO_MANY
};

enum {
    LOCK_LIMIT = 4000000,  /* in one stone */
    WATCH_LIMIT = 1000000, /* for each session */
    ID_LIST_LIMIT = 16384  /* in one message */
};

enum login_flags {
    LOGIN_PIPELINED = 1 /* a gem: it sees commits before they are durable, and must never be made to wait */
};

enum {
    CACHE_DESCRIPTORS = 2,
    LOGIN_DESCRIPTORS = CACHE_DESCRIPTORS + 3,
    FETCH_QUERY_LIMIT = 256,
    FETCH_RECORD_LIMIT = 1024,
    ID_BLOCK_LIMIT = 1 << 16
};

enum fetch_flags {
    FETCH_REVERSE = 1
};

/* What a fetch or a block says about a key. */
enum holding {
    HOLDING_NOTHING, /* there is no record */
    HOLDING_RECORD,  /* here it is */
    HOLDING_LARGE,   /* there is one, too large to send unasked */
    HOLDING_DAMAGED  /* the whole answer to a fetch that met a damaged page */
};

enum commit_flags {
    COMMIT_SAW_OWN = 1,  /* adds the sequence number up to which it has seen its session's commits */
    COMMIT_DRY_RUN = 2,  /* only the verdict is wanted */
    COMMIT_RETRYING = 4, /* adds the retry owner whose RETRY_SHORT it runs under, which is otherwise 0 */
    COMMIT_LONG = 8      /* if it loses, protect it. Adds the lease and the time to its deadline, in ms */
};

/* The kinds of retry lock (invariant 6). Each numbers its owners apart, within the session. */
enum retry_kind {
    RETRY_SHORT,      /* for short transactions that keep losing. Several may share an owner */
    RETRY_PROTECTION, /* a long transaction's, or a writer's place behind those. Its owner is the lock owner
                       */
    RETRY_KIND_COUNT
};

enum outcome {
    OUTCOME_ACCEPTED,
    OUTCOME_CONFLICT,
    OUTCOME_DEPENDENCY, /* it built on a commit that was refused */
    OUTCOME_FULL,
    OUTCOME_DAMAGED,
    OUTCOME_QUEUED /* it lost, and the stone has queued a RETRY_PROTECTION for it: run it again at the grant
                    */
};

/* Why the repository takes no writes; NULL for an outcome that running again could change. */
static inline const char *outcome_obstacle(enum outcome outcome)
{
    if (outcome == OUTCOME_FULL)
        return "the repository's disk is full, so nothing was changed";
    return outcome == OUTCOME_DAMAGED
               ? "the repository is damaged and takes no writes, so nothing was changed"
               : NULL;
}

enum operation_code {
    OPERATION_PUT,
    OPERATION_DELETE,
    OPERATION_ADD,    /* to the sum a record begins with; it merges with other adds */
    OPERATION_APPEND, /* a put under the key followed by the commit number and a serial, 8 bytes each */
    OPERATION_ASSERT,
    OPERATION_ASSERT_RANGE
};

enum {
    APPEND_SUFFIX = 16
};

struct operation {
    enum operation_code code;
    struct key key;     /* for a range, where it begins */
    struct key end;     /* for a range */
    struct slice bytes; /* the record; for an add, the values after the sum */
    int64_t delta;      /* for an add */
    int64_t least;      /* for an add: the sum it needs to find, or INT64_MIN */
};

static inline bool operation_writes(const struct operation *operation)
{
    return operation->code < OPERATION_ASSERT;
}

void write_operation(struct buffer *buffer, const struct operation *operation);

/* False at the end, or if it is malformed. The operation points into what is being read. */
bool read_operation(struct reader *reader, struct operation *operation);

enum cause {
    CAUSE_CHANGED,     /* another commit wrote the key since the view */
    CAUSE_FLOOR,       /* an add found too little, or would overflow */
    CAUSE_READ_LOCKED, /* a user holds a lock on the object */
    CAUSE_WRITE_LOCKED,
    CAUSE_RETRY_LOCKED, /* a short transaction that has lost too often holds the key */
    CAUSE_PROTECTED     /* a long one does */
};

/* One reason for a refusal. */
struct conflict {
    enum cause cause;
    struct operation operation; /* without its bytes */
    struct key key;             /* the record at fault */
};

void write_conflict(struct buffer *buffer, const struct conflict *conflict);
bool read_conflict(struct reader *reader, struct conflict *conflict);

/* A session has at most this many commits unanswered, counted from the oldest. */
enum {
    COMMIT_WINDOW = 512
};

/* Which of a session's latest commits were accepted. It is stored with them (invariant 4). */
struct receipt {
    uint64_t last;
    uint8_t accepted[COMMIT_WINDOW / 8];
};

/* How long the stone keeps the receipt of a session that has gone without logging out. */
#define RECEIPT_LIFETIME_MS ((int64_t)7 * 24 * 60 * 60 * 1000)

/* Notes the outcome of a sequence number later than any noted before. */
void receipt_note(struct receipt *receipt, uint64_t sequence, bool accepted);
bool receipt_has(const struct receipt *receipt, uint64_t sequence);
void write_receipt(struct buffer *buffer, const struct receipt *receipt);
void read_receipt(struct reader *reader, struct receipt *receipt);

#endif
