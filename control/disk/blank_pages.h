/*
 * Finds pages that are wrongly all zeros, or wrongly past the end of their file. No checksum detects these,
 * and most blank pages are harmless: a new page is not on the disk until it leaves the stone's cache. But a
 * checkpoint writes every page, so a blank one is damage unless the log since the last checkpoint shows it
 * being allocated or freed.
 */
#ifndef CONTROL_DISK_BLANK_PAGES_H
#define CONTROL_DISK_BLANK_PAGES_H

#include "db/store/disk.h"

struct blank_pages;

/* Finds the last checkpoint, so call it before reading any page. It reads the log into the piece. */
struct blank_pages *blank_pages_new(TALLOC_CTX *owner, int folder, struct log_piece *piece);

/* The number of the log file in which that checkpoint begins; 1 if there is none. */
uint32_t blank_pages_first_log(const struct blank_pages *blanks);

/* Give it each page of each of the TREE_FILES, in order, and then each log file. */
void blank_pages_note_page(struct blank_pages *blanks, size_t tree, const uint8_t *page,
                           enum page_state state);
void blank_pages_note_log(struct blank_pages *blanks, uint32_t number, struct slice records);

/* Whether any of these pages was blank or missing. */
bool blank_pages_among(const struct blank_pages *blanks, size_t tree, uint64_t first, uint64_t count);

/* Whether later has a checkpoint after every log record that explained a blank page in blanks. */
bool blank_pages_should_be_written(const struct blank_pages *blanks, const struct blank_pages *later);

struct blank_run {
    uint64_t first;
    uint64_t end;
    bool cut_off; /* the pages are missing, not blank */
};

/* Moves to the next run of blank or missing pages that the log does not explain. Start with zeros. */
bool blank_pages_next(const struct blank_pages *blanks, size_t tree, struct blank_run *run);

#endif
