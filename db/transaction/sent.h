/*
 * The writes of a gem's commits that have been sent and that its newest view does not show yet. A transaction
 * that builds on them sees those sent before it began, and no others, for as long as it lasts.
 */
#ifndef DB_TRANSACTION_SENT_H
#define DB_TRANSACTION_SENT_H

#include "db/core/space.h"
#include "db/transaction/writes.h"

enum {
    SENT_ID_CLASSES = 4096
};

/* Some of the COMMIT_WINDOW sequence numbers that come after one. */
struct sequence_set {
    uint64_t after;
    uint64_t bits[COMMIT_WINDOW / 64];
};

/* The set's least member above a number, or 0. */
uint64_t sequence_set_next(const struct sequence_set *set, uint64_t above);
void sequence_set_remove(struct sequence_set *set, uint64_t sequence);

/* What one transaction sees of the sent commits. All zeros is nothing. */
struct sent_reader {
    struct sent *sent;          /* NULL if it sees none */
    uint64_t after;             /* it sees the sequence numbers above this, */
    uint64_t through;           /* up to and including this */
    const uint32_t *keys_by_id; /* see sent_may_concern */
    bool has_read;              /* something of theirs, so what it sees is no snapshot */
    bool doomed;                /* a commit that it has read from was refused */
    struct sequence_set read;
    TAILQ_ENTRY(sent_reader) link;
    struct sent_layer *kept; /* a list of those that would have been freed but for this reader */
};

/* What it holds counts towards the space_total of that space. */
struct sent *sent_new(TALLOC_CTX *owner, const struct space *beside);

/* Adds the writes that a commit carried, and holds their records. The reader is that of its transaction. */
void sent_add(struct sent *sent, uint64_t sequence, const struct writes *writes,
              const struct sent_reader *reader);

/* Says that a view accounts for the commits up to a sequence number, as all later views will. */
void sent_retire(struct sent *sent, uint64_t sequence);

/* Hides a commit that was refused, and those that built on it, which will be. It dooms those who read them.
 */
void sent_refuse(struct sent *sent, uint64_t sequence);

/* Whether there is any commit that no view accounts for. */
bool sent_any(const struct sent *sent);

/*
 * Lets a reader, whose view accounts for the sequence numbers up to one, see the commits from there through
 * the latest. It sees nothing if there are none, or if some have gone already.
 */
void sent_reader_open(struct sent_reader *reader, struct sent *sent, uint64_t accounted_for, uint64_t latest);
void sent_reader_close(struct sent_reader *reader);

/* Whether every commit that an open reader sees has been retired. */
bool sent_reader_is_old(const struct sent_reader *reader);

/* False if the reader sees no write to the object. Most reads need nothing more from here. */
static inline bool sent_may_concern(const struct sent_reader *reader, uint64_t id)
{
    return reader->sent != NULL && reader->keys_by_id[id % SENT_ID_CLASSES] > 0;
}

/* The adds that lie over a record. */
struct adds {
    uint64_t sum;
    const struct record *tail; /* NULL if there is no add */
};

enum sent_finding {
    SENT_NOTHING, /* but perhaps adds, so the view has the rest */
    SENT_RECORD,  /* which is NULL for a delete, and lasts as long as the reader */
    SENT_APPEND   /* whose key only the stone knows */
};

/*
 * What an open reader sees under a key, with any adds over that added to *adds. With noticed, the reader then
 * depends on the commits that wrote those.
 */
enum sent_finding sent_read(struct sent_reader *reader, struct key key, bool noticed, struct adds *adds,
                            struct record **record);

/* Whether a commit that an open reader sees made the object. */
bool sent_created(const struct sent_reader *reader, uint64_t id);

/* The first key of a range, in that direction, that an open reader sees a write of. False if there is none.
 */
bool sent_seek(const struct sent_reader *reader, struct range range, bool reverse, struct key *found);

/* Checks rules 2 to 4 of db/session/README.md. The more is held, the more calls it lets pass between checks.
 */
void sent_audit(struct sent *sent);

#endif
