/* Follows the archive from the backup's last log file for as long as each record follows on from the last. */
#include "control/backup/roll_forward.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "db/core/log.h"

struct reading {
    struct staging *staging;
    const char *path; /* of the lineage's folder */
    int folder;
    uint64_t end;     /* the place that the stone has recorded, or 0 */
    uint64_t reached; /* the place where the copy's log ends */
    const char *loss;
};

/* The backup's last log file and the archive's copy of it are the same as far as both go. */
static bool agree(const struct buffer *one, const struct buffer *other)
{
    size_t size = one->size < other->size ? one->size : other->size;

    return size > 0 && memcmp(one->data, other->data, size) == 0;
}

/*
 * Whether a torn last record is past the archive's recorded end. That is no damage: the stone may have died
 * during the write, or may be making it now.
 */
static bool may_be_unfinished(const struct reading *reading, uint32_t number, const struct log_piece *piece)
{
    return reading->end != 0 && log_place(number, piece->bytes.size) >= reading->end;
}

static bool is_whole(const struct reading *reading, const char *name, const struct log_piece *piece)
{
    struct stat file;

    return piece->bytes.size > 0 && fstatat(reading->folder, name, &file, 0) == 0 &&
           (size_t)file.st_size == piece->bytes.size;
}

static bool add_files(struct reading *reading)
{
    struct log_piece ours = {.bytes.owner = reading};
    struct log_piece piece = {.bytes.owner = reading};
    char name[LOG_NAME_SIZE];
    uint32_t first, start, last;

    if (!log_span(reading->staging->folder, &first, &start) ||
        !log_read(reading->staging->folder, start, 0, &ours) || !log_span(reading->folder, &first, &last))
        return FAIL("cannot read the log files: %s", strerror(errno));
    reading->reached = log_place(start, ours.bytes.size);
    for (uint32_t number = start, ended = 0; number <= last && reading->loss == NULL; number++) {
        progress_show("copying the log archive", number - start, last - start + 1);
        log_name(name, number);

        bool read = log_read(reading->folder, number, 0, &piece);
        bool follows = read && piece.bytes.size > 0 &&
                       (number == start ? agree(&ours.bytes, &piece.bytes) : piece.follows == ended);
        if (follows && log_place(number, piece.bytes.size) > reading->reached) {
            if (!staging_write(reading->staging, name, buffer_slice(&piece.bytes)))
                return false;
            reading->reached = log_place(number, piece.bytes.size);
        }

        bool in_order = follows || (read && piece.bytes.size == 0);
        if (!in_order || piece.broken ||
            !(is_whole(reading, name, &piece) ||
              (number == last && may_be_unfinished(reading, number, &piece))))
            reading->loss = text_format(reading->staging,
                                        "%s/%s is missing, damaged or cut short, or does not follow on from "
                                        "the log before it",
                                        reading->path, name);
        ended = piece.last;
    }
    return true;
}

static const char *check_end(const struct reading *reading, enum archive_end state, bool expected)
{
    char name[LOG_NAME_SIZE];

    if (state == ARCHIVE_END_DAMAGED || (state == ARCHIVE_END_MISSING && expected))
        return text_format(reading->staging,
                           "%s/" FILE_ARCHIVE_END " is missing or damaged, so the archive may be cut short",
                           reading->path);
    if (reading->reached >= reading->end)
        return NULL;
    return text_format(reading->staging,
                       "the archive in %s is cut short: it went on to byte %" PRIu32 " of %s", reading->path,
                       (uint32_t)reading->end, log_name(name, (uint32_t)(reading->end >> 32)));
}

bool roll_forward(struct staging *staging, const char *archive, const struct backup_facts *facts,
                  struct roll_forward *outcome)
{
    struct reading *reading = must(talloc_zero(staging, struct reading));

    if (facts->lineage[0] == '\0')
        return FAIL("the backup cannot roll forward: log-archive was not set when it was taken");
    reading->staging = staging;
    reading->path = text_format(reading, "%s/%s", archive, facts->lineage);
    reading->folder = folder_open(reading, reading->path);
    if (reading->folder < 0)
        return FAIL("%s is not the log archive of this backup: %s", archive, failure());

    /* Read the end before the files. A running stone records it only after the files have reached it. */
    enum archive_end state = archive_end_read(reading->folder, &reading->end);
    if (!add_files(reading))
        return false;
    outcome->loss = reading->loss != NULL ? reading->loss : check_end(reading, state, facts->archive_has_end);
    outcome->end_known = state == ARCHIVE_END_SOUND;
    talloc_free(reading);
    return true;
}
