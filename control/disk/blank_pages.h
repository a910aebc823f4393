/*
 * Pages that are all zeros, or past the end of their file. No checksum tells of these, and most are innocent:
 * a new page is not on the disk until it leaves the stone's cache. But a checkpoint writes them all, so a gap
 * is damage unless the log since the last one shows the page being taken or given up.
 */
#ifndef CONTROL_DISK_BLANK_PAGES_H
#define CONTROL_DISK_BLANK_PAGES_H

#include "db/store/disk.h"

struct gaps;

/* Finds the last checkpoint, so call it before reading any page. It reads the log into the piece. */
struct gaps *gaps_new(TALLOC_CTX *owner, int folder, struct log_piece *piece);

/* The number of the log file in which that checkpoint begins; 1 if there is none. */
uint32_t gaps_first_log(const struct gaps *gaps);

/* Give it each page of each of the TREE_FILES, in order, and then each log file. */
void gaps_note_page(struct gaps *gaps, size_t tree, const uint8_t *page, enum page_state state);
void gaps_note_log(struct gaps *gaps, uint32_t number, struct slice records);

/* Whether any of these pages was blank or missing. */
bool gaps_among(const struct gaps *gaps, size_t tree, uint64_t first, uint64_t count);

/* Whether a later look has found a checkpoint that must have written every page that these let pass. */
bool gaps_are_due(const struct gaps *gaps, const struct gaps *later);

struct gap {
    uint64_t first;
    uint64_t end;
    bool cut_off; /* the pages are missing, not blank */
};

/* Moves to the next run of pages that nothing explains. Start with zeros. */
bool gaps_next(const struct gaps *gaps, size_t tree, struct gap *gap);

#endif
