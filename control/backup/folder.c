/* Writes and reads a backup's files, and the list of their digests. */
#include "control/backup/folder.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "db/core/log.h"

#define SUMS "B2SUMS"
#define FACTS "backup.json"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789."

enum {
    DIGEST_SIZE = 64,
    HEX_SIZE = 2 * DIGEST_SIZE,
    NAME_AT = HEX_SIZE + 2,
    PIECE_SIZE = 1 << 20,
    SUMS_LIMIT = 64 << 20
};

struct backup_folder {
    const char *path;
    int folder;
    bool made_folder;
    bool finished;
    uint64_t size;
    char *sums;
    struct buffer names; /* of the files made, each with its NUL */

    char *name; /* of the file being written, whose descriptor hangs from it */
    int fd;
    size_t offset;
    crypto_generichash_state *digest;
};

static int end_backup(struct backup_folder *backup)
{
    const char *names = (const char *)backup->names.data;

    for (size_t at = 0; !backup->finished && at < backup->names.size; at += strlen(names + at) + 1)
        unlinkat(backup->folder, names + at, 0);
    if (!backup->finished && backup->made_folder)
        rmdir(backup->path);
    free(backup->digest);
    return 0;
}

struct backup_folder *backup_folder_create(TALLOC_CTX *owner, const char *path)
{
    struct backup_folder *backup = must(talloc(owner, struct backup_folder));

    *backup =
        (struct backup_folder){.path = path, .made_folder = access(path, F_OK) != 0, .names.owner = backup};
    backup->sums = text_copy(backup, "");
    /* talloc does not align as far as libsodium needs. */
    backup->digest = must(aligned_alloc(_Alignof(crypto_generichash_state), sizeof *backup->digest));
    talloc_set_destructor(backup, end_backup);
    if (sodium_init() < 0)
        log_fatal("cannot start libsodium");
    if (!folder_make(path, 0700) || (backup->folder = folder_open(backup, path)) < 0)
        return NULL;
    for (char **name = folder_list(backup, path, ""); *name != NULL; name++) {
        if (!text_equal(*name, "lost+found")) {
            failure_set("%s is not empty: a backup needs a new or empty folder", path);
            return NULL;
        }
    }
    return backup;
}

static bool cannot_write(const struct backup_folder *backup)
{
    return FAIL("cannot write %s/%s: %s", backup->path, backup->name, strerror(errno));
}

static bool end_file(struct backup_folder *backup)
{
    uint8_t digest[DIGEST_SIZE];
    char hex[HEX_SIZE + 1];

    if (backup->name == NULL)
        return true;
    if (fsync(backup->fd) != 0)
        return cannot_write(backup);
    crypto_generichash_final(backup->digest, digest, sizeof digest);
    backup->sums = must(talloc_asprintf_append_buffer(
        backup->sums, "%s  %s\n", sodium_bin2hex(hex, sizeof hex, digest, sizeof digest), backup->name));
    TALLOC_FREE(backup->name);
    return true;
}

static bool begin_file(struct backup_folder *backup, const char *name)
{
    if (!end_file(backup))
        return false;
    backup->name = text_copy(backup, name);
    backup->offset = 0;
    backup->fd = file_open_at(backup->name, backup->folder, name, O_WRONLY | O_CREAT | O_EXCL);
    if (backup->fd < 0)
        return cannot_write(backup);
    buffer_add(&backup->names, name, strlen(name) + 1);
    crypto_generichash_init(backup->digest, NULL, 0, DIGEST_SIZE);
    return true;
}

bool backup_folder_add(struct backup_folder *backup, const char *name, struct slice bytes)
{
    if (!text_equal(name, backup->name) && !begin_file(backup, name))
        return false;
    /* Write out as we go: one large flush at the end would delay the stone's flushes on the same disk. */
    if (!disk_write(backup->fd, bytes, backup->offset) ||
        (sync_file_range(backup->fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE) != 0 &&
         errno != ENOSYS))
        return cannot_write(backup);
    crypto_generichash_update(backup->digest, bytes.data, bytes.size);
    backup->offset += bytes.size;
    backup->size += bytes.size;
    return true;
}

bool backup_folder_finish(struct backup_folder *backup, const struct backup_facts *facts)
{
    json_t *json =
        json_owned(backup, json_pack("{ss sI sI ss sb}", "format", facts->format, "commit",
                                     (json_int_t)facts->commit, "taken", (json_int_t)facts->taken_ms,
                                     "lineage", facts->lineage, "archive_has_end", facts->archive_has_end));
    const char *line = json_line(backup, must(json));

    if (!backup_folder_add(backup, FACTS, (struct slice){(const uint8_t *)line, strlen(line)}) ||
        !end_file(backup))
        return false;
    if (fsync(backup->folder) != 0 ||
        (backup->made_folder && fsync(file_open_at(backup, backup->folder, "..", O_RDONLY)) != 0))
        return FAIL("cannot flush %s: %s", backup->path, strerror(errno));
    buffer_add(&backup->names, SUMS, sizeof SUMS);
    backup->finished = file_write(text_format(backup, "%s/" SUMS, backup->path), backup->sums, true);
    return backup->finished;
}

uint64_t backup_folder_size(const struct backup_folder *backup)
{
    return backup->size;
}

static bool copy_file(struct backup_folder *copy, const char *path, const char *name, int64_t total)
{
    char *from = text_format(copy, "%s/%s", path, name);
    uint8_t *piece = must(talloc_size(from, PIECE_SIZE));
    int fd = file_open_at(from, AT_FDCWD, from, O_RDONLY);
    bool done = begin_file(copy, name);

    for (ssize_t size = PIECE_SIZE; done && size == PIECE_SIZE;) {
        size = fd >= 0 ? disk_read(fd, piece, PIECE_SIZE, copy->offset) : -1;
        done = size >= 0 ? backup_folder_add(copy, name, (struct slice){piece, (size_t)size})
                         : FAIL("cannot read %s: %s", from, strerror(errno));
        progress_show("copying the backup", (int64_t)copy->size, total);
    }
    talloc_free(from);
    return done && end_file(copy);
}

static bool copy_listed(struct backup_folder *copy, const char *path, const char *sums)
{
    char *name = NULL;
    int64_t total = 0;
    struct stat file;

    for (char **each = folder_list(copy, path, ""); *each != NULL; each++)
        total += stat(text_format(*each, "%s/%s", path, *each), &file) == 0 ? file.st_size : 0;
    for (const char *line = sums; *line != '\0';) {
        size_t size = strcspn(line, "\n");
        if (size <= NAME_AT || line[size] != '\n' ||
            strspn(line + NAME_AT, NAME_CHARACTERS) != size - NAME_AT)
            return FAIL("%s/" SUMS " is damaged: use another backup", path);
        name = must(talloc_strndup(copy, line + NAME_AT, size - NAME_AT));
        if (!copy_file(copy, path, name, total))
            return false;
        if (strncmp(line, copy->sums + (line - sums), size) != 0)
            return FAIL("%s/%s is damaged, for it does not match its digest: use another backup", path, name);
        line += size + 1;
    }
    return text_equal(name, FACTS) || FAIL("%s/" SUMS " has been cut short: use another backup", path);
}

static bool read_facts(TALLOC_CTX *owner, const char *folder, struct backup_facts *facts)
{
    const char *path = text_format(owner, "%s/" FACTS, folder);
    const json_t *json = json_owned(owner, json_load_file(path, 0, NULL));
    const char *lineage = json_text(json, "lineage");

    unlink(path);
    *facts = (struct backup_facts){json_text(json, "format"), (uint64_t)json_number(json, "commit"),
                                   json_number(json, "taken"), "", json_flag(json, "archive_has_end")};
    if (facts->format == NULL || lineage == NULL)
        return FAIL("the backup's " FACTS " is not one that this gempool can read");
    snprintf(facts->lineage, sizeof facts->lineage, "%s", lineage);
    return true;
}

bool backup_folder_unpack(TALLOC_CTX *owner, const char *path, const char *to, struct backup_facts *facts)
{
    size_t size;

    if (folder_open(owner, path) < 0)
        return false;

    const char *sums = file_read(owner, text_format(owner, "%s/" SUMS, path), SUMS_LIMIT, &size);
    if (sums == NULL)
        return FAIL("%s is not a backup, or is one that was cut short: " SUMS ": %s", path, failure());

    struct backup_folder *copy = backup_folder_create(owner, to);
    if (copy == NULL)
        return false;
    copy->finished = copy_listed(copy, path, sums);
    progress_end();
    return copy->finished && read_facts(owner, to, facts);
}
