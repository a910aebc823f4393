/*
 * A page: what a transaction did, kept as a record in place of being committed. Its values are the timestamp
 * of the page under it (0 for none), its view, the four sections as bytes, and then, for the collector to
 * see, a reference to each object that it writes, refers to or relies on.
 */
#ifndef DB_TRANSACTION_PAGES_H
#define DB_TRANSACTION_PAGES_H

#include "db/transaction/records.h"

enum section {
    SECTION_WRITES, /* operations. An append keeps its stand-in key, which a later page may delete */
    SECTION_UPKEEP, /* assertions of what indexes relied on */
    SECTION_READS,  /* assertions of what was read serializably or strongly */
    SECTION_NEW,    /* the ids of the objects that it makes, as varints */
    SECTION_COUNT
};

struct continuation_page {
    int64_t parent;
    uint64_t view;
    struct slice sections[SECTION_COUNT];
};

/* Appends the open transaction, which has one level, as a page. Unreachable new objects are left out. */
void page_write(struct transaction *transaction, struct buffer *record, int64_t parent);

/* The page points into the record. */
struct continuation_page page_read(struct slice record);

/*
 * Makes a page's writes again, in the open transaction. Its appends keep their keys, for a later page to
 * build on; or, for_good, they take their turn among the transaction's own.
 */
void page_replay(struct transaction *transaction, const struct continuation_page *page, bool for_good);

/*
 * Whether pages could be committed as part of the open transaction, as the last of those that together make
 * the writes of merged. If so, that takes over checking their reads. If not, its conflicts say why.
 */
bool pages_check(struct transaction *transaction, const struct continuation_page *pages, size_t count,
                 const struct continuation_page *merged);

#endif
