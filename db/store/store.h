/*
 * The store: three ordered trees of bytes in one Berkeley DB environment, which only this process has open.
 *
 * Any thread may call it. There is one write transaction at a time, and reads run inside it if it is open,
 * under a mutex, so Berkeley DB never sees two lockers and nothing can deadlock. Reads therefore see
 * unflushed writes.
 *
 * Once the store is open, a failure ends the process, unless a read was at risk. After a failed write or
 * flush, Berkeley DB goes on showing data that may not be on disk, and only recovery finds out what is.
 */
#ifndef DB_STORE_STORE_H
#define DB_STORE_STORE_H

#include <stdbool.h>

#include "db/core/buffer.h"

enum tree {
    TREE_RECORDS,
    TREE_HISTORY,
    TREE_META,
    TREE_COUNT
};

/* A value up to this size comes with its key. */
enum {
    STORE_SMALL_VALUE = 4096
};

struct store;

struct store_options {
    size_t cache_size;
    const char *archive; /* the folder that the log is copied to, or NULL. It must outlast the store */
    bool restoring;      /* the files are a backup's, so recovery replays every log file */
    bool only_meta;      /* the other trees were left out of this copy, and start empty */
    const struct replication_options *replication; /* or NULL. The trees then stay shut until it leads */
};

/*
 * Opens and recovers the store in a folder that the caller has locked, making the trees if create is set.
 * Returns NULL with a message in *error. Freeing it checkpoints and closes it.
 */
struct store *store_open(TALLOC_CTX *owner, const char *folder, const struct store_options *options,
                         bool create, char **error);

/* Begins the write transaction, waiting for another thread's to end; or gives up if there is one. */
void store_begin(struct store *store);
bool store_try_begin(struct store *store);

/* While resting is set, store_try_begin always gives up, which postpones the writes that can wait. */
void store_rest(struct store *store, bool resting);

/* These two know nothing of bundles, so TREE_RECORDS is changed with store_write_records. */
void store_put(struct store *store, enum tree tree, struct slice key, struct slice value);
void store_delete(struct store *store, enum tree tree, struct slice key);

/* Ends the write transaction. After a crash it is whole or absent; after store_flush, whole,
 * and in a group, safe from any election. */
void store_commit(struct store *store);
void store_flush(struct store *store);

/* Reads go between these two, and hold up writes meanwhile. Each tree has one position. */
void store_read_begin(struct store *store);
void store_read_end(struct store *store);

/* It lasts until the tree's position moves, or the read ends. */
struct store_item {
    struct slice key;
    struct slice value;
    bool large; /* value is only the first STORE_SMALL_VALUE bytes */
};

/* Moves to the key; to the first key at or after it (in reverse, the last before it); or one further. */
bool store_find(struct store *store, enum tree tree, struct slice key, struct store_item *item);
bool store_seek(struct store *store, enum tree tree, struct slice key, bool reverse, struct store_item *item);
bool store_step(struct store *store, enum tree tree, bool reverse, struct store_item *item);

/* Reads the whole value of the item at the tree's position, if it is large. */
void store_complete(struct store *store, enum tree tree, struct store_item *item);

/* The size of the whole value of the item at the tree's position, without reading a large one. */
size_t store_value_size(struct store *store, enum tree tree, const struct store_item *item);

/* Returns false to end the visit. It must not use the store. The item lasts until it returns. */
typedef bool store_visitor(void *data, const struct store_item *item);

struct store_visit {
    struct slice key; /* it starts at the first key at or after this; in reverse, at the last before it */
    bool reverse;
    size_t bytes; /* about how many the visitor will want */
    store_visitor *visit;
    void *data;
};

/*
 * Visits many records, at risk and outside any other read, and returns true if it came to the end of the
 * tree. It lets the writer in between steps, so each item is as it was at some moment of the call. A large
 * value may come whole.
 */
bool store_visit(struct store *store, const struct store_visit *visit);

/*
 * Between these, a read by this thread that meets damage finds nothing, and so do those after it. The second
 * then returns false, and all that was read must be thrown away.
 */
void store_risk_begin(void);
bool store_risk_end(void);

/* The same, but a read also fails that would have to wait for the disk. Not for store_visit. */
void store_haste_begin(void);
bool store_haste_end(void);

/* The bytes of the trees; and those that will be free on the disk once the cached pages are written. */
uint64_t store_size(const struct store *store);
int64_t store_free_space(const struct store *store);

/* Has a thread checkpoint, and remove the log files that this makes needless. */
void store_checkpoint_soon(struct store *store);

struct compaction {
    enum tree tree;
    bool shrinks; /* besides merging pages, it moves them to the front of the file and cuts the end off */
    struct buffer key; /* where it goes on. Empty at the start of the tree, and after the step that ends it */
    double share;      /* about how much of the tree is before the key */
};

enum compacted {
    COMPACTION_STEPPED,
    COMPACTION_BUSY, /* store_try_begin gave up */
    COMPACTION_HELD  /* a backup or a check is reading the files */
};

/* Compacts the next few hundred kilobytes, in a write transaction of its own. */
enum compacted store_compact(struct store *store, struct compaction *place);

#endif
