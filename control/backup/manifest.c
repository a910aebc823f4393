/* Writes and reads a backup's files, with their digests. */
#include "control/backup/manifest.h"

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

struct bundle {
    const char *path;
    int folder;
    bool made_folder;
    bool finished;
    uint64_t size;
    char *sums;
    struct buffer names; /* of the files made, each with its NUL */

    char *name; /* of the file in hand, whose descriptor hangs from it */
    int fd;
    size_t offset;
    crypto_generichash_state *digest;
};

static int end_bundle(struct bundle *bundle)
{
    const char *names = (const char *)bundle->names.data;

    for (size_t at = 0; !bundle->finished && at < bundle->names.size; at += strlen(names + at) + 1)
        unlinkat(bundle->folder, names + at, 0);
    if (!bundle->finished && bundle->made_folder)
        rmdir(bundle->path);
    free(bundle->digest);
    return 0;
}

struct bundle *bundle_create(TALLOC_CTX *owner, const char *path)
{
    struct bundle *bundle = must(talloc(owner, struct bundle));

    *bundle = (struct bundle){.path = path, .made_folder = access(path, F_OK) != 0, .names.owner = bundle};
    bundle->sums = text_copy(bundle, "");
    /* talloc does not align as far as libsodium needs. */
    bundle->digest = must(aligned_alloc(_Alignof(crypto_generichash_state), sizeof *bundle->digest));
    talloc_set_destructor(bundle, end_bundle);
    if (sodium_init() < 0)
        log_fatal("cannot start libsodium");
    if (!folder_make(path, 0700) || (bundle->folder = folder_open(bundle, path)) < 0)
        return NULL;
    for (char **name = folder_list(bundle, path, ""); *name != NULL; name++) {
        if (!text_equal(*name, "lost+found")) {
            failure_set("%s is not empty: a backup needs a new or empty folder", path);
            return NULL;
        }
    }
    return bundle;
}

static bool cannot_write(const struct bundle *bundle)
{
    return FAIL("cannot write %s/%s: %s", bundle->path, bundle->name, strerror(errno));
}

static bool end_file(struct bundle *bundle)
{
    uint8_t digest[DIGEST_SIZE];
    char hex[HEX_SIZE + 1];

    if (bundle->name == NULL)
        return true;
    if (fsync(bundle->fd) != 0)
        return cannot_write(bundle);
    crypto_generichash_final(bundle->digest, digest, sizeof digest);
    bundle->sums = must(talloc_asprintf_append_buffer(
        bundle->sums, "%s  %s\n", sodium_bin2hex(hex, sizeof hex, digest, sizeof digest), bundle->name));
    TALLOC_FREE(bundle->name);
    return true;
}

static bool begin_file(struct bundle *bundle, const char *name)
{
    if (!end_file(bundle))
        return false;
    bundle->name = text_copy(bundle, name);
    bundle->offset = 0;
    bundle->fd = file_open_at(bundle->name, bundle->folder, name, O_WRONLY | O_CREAT | O_EXCL);
    if (bundle->fd < 0)
        return cannot_write(bundle);
    buffer_add(&bundle->names, name, strlen(name) + 1);
    crypto_generichash_init(bundle->digest, NULL, 0, DIGEST_SIZE);
    return true;
}

bool bundle_add(struct bundle *bundle, const char *name, struct slice bytes)
{
    if (!text_equal(name, bundle->name) && !begin_file(bundle, name))
        return false;
    /* One great flush at the end would hold up the stone's, on the same disk. */
    if (!disk_write(bundle->fd, bytes, bundle->offset) ||
        (sync_file_range(bundle->fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE) != 0 &&
         errno != ENOSYS))
        return cannot_write(bundle);
    crypto_generichash_update(bundle->digest, bytes.data, bytes.size);
    bundle->offset += bytes.size;
    bundle->size += bytes.size;
    return true;
}

bool bundle_finish(struct bundle *bundle, const struct bundle_facts *facts)
{
    json_t *json =
        json_owned(bundle, json_pack("{ss sI sI ss sb}", "format", facts->format, "commit",
                                     (json_int_t)facts->commit, "taken", (json_int_t)facts->taken_ms,
                                     "lineage", facts->lineage, "archive_has_end", facts->archive_has_end));
    const char *line = json_line(bundle, must(json));

    if (!bundle_add(bundle, FACTS, (struct slice){(const uint8_t *)line, strlen(line)}) || !end_file(bundle))
        return false;
    if (fsync(bundle->folder) != 0 ||
        (bundle->made_folder && fsync(file_open_at(bundle, bundle->folder, "..", O_RDONLY)) != 0))
        return FAIL("cannot flush %s: %s", bundle->path, strerror(errno));
    buffer_add(&bundle->names, SUMS, sizeof SUMS);
    bundle->finished = file_write(text_format(bundle, "%s/" SUMS, bundle->path), bundle->sums, true);
    return bundle->finished;
}

uint64_t bundle_size(const struct bundle *bundle)
{
    return bundle->size;
}

static bool copy_file(struct bundle *copy, const char *path, const char *name, int64_t total)
{
    char *from = text_format(copy, "%s/%s", path, name);
    uint8_t *piece = must(talloc_size(from, PIECE_SIZE));
    int fd = file_open_at(from, AT_FDCWD, from, O_RDONLY);
    bool done = begin_file(copy, name);

    for (ssize_t size = PIECE_SIZE; done && size == PIECE_SIZE;) {
        size = fd >= 0 ? disk_read(fd, piece, PIECE_SIZE, copy->offset) : -1;
        done = size >= 0 ? bundle_add(copy, name, (struct slice){piece, (size_t)size})
                         : FAIL("cannot read %s: %s", from, strerror(errno));
        progress_show("copying the backup", (int64_t)copy->size, total);
    }
    talloc_free(from);
    return done && end_file(copy);
}

static bool copy_listed(struct bundle *copy, const char *path, const char *sums)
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

static bool read_facts(TALLOC_CTX *owner, const char *folder, struct bundle_facts *facts)
{
    const char *path = text_format(owner, "%s/" FACTS, folder);
    const json_t *json = json_owned(owner, json_load_file(path, 0, NULL));
    const char *lineage = json_text(json, "lineage");

    unlink(path);
    *facts = (struct bundle_facts){json_text(json, "format"), (uint64_t)json_number(json, "commit"),
                                   json_number(json, "taken"), "", json_flag(json, "archive_has_end")};
    if (facts->format == NULL || lineage == NULL)
        return FAIL("the backup's " FACTS " is not one that this gempool can read");
    snprintf(facts->lineage, sizeof facts->lineage, "%s", lineage);
    return true;
}

bool bundle_unpack(TALLOC_CTX *owner, const char *path, const char *to, struct bundle_facts *facts)
{
    size_t size;

    if (folder_open(owner, path) < 0)
        return false;

    const char *sums = file_read(owner, text_format(owner, "%s/" SUMS, path), SUMS_LIMIT, &size);
    if (sums == NULL)
        return FAIL("%s is not a backup, or is one that was cut short: " SUMS ": %s", path, failure());

    struct bundle *copy = bundle_create(owner, to);
    if (copy == NULL)
        return false;
    copy->finished = copy_listed(copy, path, sums);
    progress_end();
    return copy->finished && read_facts(owner, to, facts);
}
