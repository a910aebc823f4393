/* Opens the data folder safely: one owner, a known format, and no commit quietly missing. */
#include "db/store/repository.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/file.h"
#include "db/core/log.h"
#include "db/store/disk.h"
#include "db/store/replication.h"
#include "db/wire/record.h"
#include "db/wire/shared.h"

enum {
    LOCK_WAIT_MS = 15000,
    ID_RESERVATION = 1 << 24,
    IDS_SKIPPED_A_SECOND = 1 << 16
};

#define IDS_SKIPPED ((uint64_t)1 << 32)

/* The state of repository_open. */
struct opening {
    TALLOC_CTX *owner;
    struct repository *repository;
    const char *folder;
    bool is_new;
    bool is_older; /* its format is */
    char *error;
};

static __attribute__((format(printf, 2, 3))) bool refuse(struct opening *opening, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    opening->error = must(talloc_vasprintf(opening->owner, format, arguments));
    va_end(arguments);
    return false;
}

static bool cannot(struct opening *opening, const char *verb, const char *file)
{
    return refuse(opening, "cannot %s %s/%s: %s", verb, opening->folder, file, strerror(errno));
}

static struct slice name_of(const char *name)
{
    return (struct slice){(const uint8_t *)name, strlen(name)};
}

static bool has_file(const struct repository *repository, const char *name)
{
    return faccessat(repository->folder, name, F_OK, 0) == 0;
}

static uint64_t read_counter(struct store *store, const char *name, uint64_t otherwise)
{
    struct store_item item;
    uint64_t number = otherwise;

    store_read_begin(store);
    if (store_find(store, TREE_META, name_of(name), &item)) {
        struct reader reader = reader_of(item.value);
        number = read_varint(&reader);
    }
    store_read_end(store);
    return number;
}

static void write_counter(struct store *store, const char *name, uint64_t number)
{
    uint8_t bytes[VARINT_LIMIT];
    struct buffer value = {.data = bytes, .capacity = sizeof bytes};

    write_varint(&value, number);
    store_put(store, TREE_META, name_of(name), buffer_slice(&value));
}

/* Berkeley DB lets a second process open a private environment, and commits are then lost. */
static bool lock_folder(struct opening *opening)
{
    int64_t deadline = clock_ms() + LOCK_WAIT_MS;

    if (mkdir(opening->folder, 0700) != 0 && errno != EEXIST)
        return cannot(opening, "create", "");
    opening->repository->folder = open(opening->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (opening->repository->folder < 0)
        return cannot(opening, "open", "");
    while (flock(opening->repository->folder, LOCK_EX | LOCK_NB) != 0) {
        if (errno != EWOULDBLOCK)
            return cannot(opening, "lock", "");
        if (clock_ms() > deadline)
            return refuse(opening, "another stone has %s open", opening->folder);
        nanosleep(&(struct timespec){.tv_nsec = 5000000}, NULL);
    }
    return true;
}

static bool check_restored(struct opening *opening)
{
    return !has_file(opening->repository, FILE_SWAPPING) ||
           refuse(opening, "a restore or an import into %s was cut short: run it again, with --replace",
                  opening->folder);
}

static bool check_format(struct opening *opening)
{
    char text[64] = "";
    int fd = openat(opening->repository->folder, "format", O_RDONLY | O_CLOEXEC);

    opening->is_new = fd < 0 && errno == ENOENT;
    if (fd < 0)
        return opening->is_new || cannot(opening, "read", "format");

    bool known =
        read(fd, text, sizeof text - 1) > 0 && strncmp(text, FORMAT_PREFIX, strlen(FORMAT_PREFIX)) == 0;
    close(fd);
    long version = known ? strtol(text + strlen(FORMAT_PREFIX), NULL, 10) : 0;
    if (version < 1)
        return refuse(opening, "%s/format does not name a gempool repository format", opening->folder);
    if (version > FORMAT_VERSION)
        return refuse(opening,
                      "the repository in %s has format %ld, and this gempool reads up to format %d: "
                      "install a newer gempool. Nothing was changed",
                      opening->folder, version, FORMAT_VERSION);
    opening->is_older = version < FORMAT_VERSION;
    return true;
}

/* This file says that the repository is whole, so the names of the others are flushed first. */
static bool write_format(struct opening *opening)
{
    const char *path = must(talloc_asprintf(opening->repository, "%s/format", opening->folder));
    char text[64];

    snprintf(text, sizeof text, FORMAT_PREFIX "%d\n", FORMAT_VERSION);
    return (fsync(opening->repository->folder) == 0 && file_replace(path, text, true)) ||
           cannot(opening, "write", "format");
}

/* A member's copy that took commits alone could later win an election, and undo the cluster's. */
static bool check_membership(struct opening *opening, const struct replication_options *replication)
{
    int folder = opening->repository->folder;

    if (has_file(opening->repository, FILE_MEMBER))
        return replication != NULL ||
               refuse(opening,
                      "%s is a copy that belongs to a cluster, and this home is in none. "
                      "`gempool cluster leave --force` makes it a repository of its own",
                      opening->folder);
    if (replication == NULL)
        return true;
    if (opening->is_new == replication->founds)
        return refuse(opening,
                      opening->is_new ? "%s holds no repository to make a cluster of"
                                      : "%s holds a repository that is not the cluster's: move it away",
                      opening->folder);

    int fd = openat(folder, FILE_MEMBER, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    return (fd >= 0 && close(fd) == 0 && fsync(folder) == 0) || cannot(opening, "write", FILE_MEMBER);
}

static bool open_seal(struct opening *opening)
{
    struct repository *repository = opening->repository;

    repository->seal = openat(repository->folder, "seal", O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    repository->seal_for_sessions = openat(repository->folder, "seal", O_RDONLY | O_CLOEXEC);
    return (repository->seal >= 0 && repository->seal_for_sessions >= 0) || cannot(opening, "read", "seal");
}

/* Recovery takes a damaged log record for the end of the log, and drops what follows without a word. */
/*
 * Format 1 keeps the last commit under another name, which goes when an epoch opens. So a member of a cluster
 * that still runs that release finds fewer commits than its seal has, and refuses to lead with records that
 * it cannot read.
 */
#define NEWEST "last commit"
#define NEWEST_IN_FORMAT_1 "newest"

static uint64_t read_newest(struct store *store)
{
    return read_counter(store, NEWEST, read_counter(store, NEWEST_IN_FORMAT_1, 0));
}

/* In this order, since the master may rename it meanwhile. */
static uint64_t peek_newest(struct store *store)
{
    uint64_t old = replication_peek(store, name_of(NEWEST_IN_FORMAT_1));
    uint64_t newest = replication_peek(store, name_of(NEWEST));

    return newest > old ? newest : old;
}

static bool check_seal(struct opening *opening)
{
    const struct repository *repository = opening->repository;
    uint64_t durable = 0;

    if (pread(repository->seal, &durable, sizeof durable, offsetof(struct seal, durable)) < 0)
        return cannot(opening, "read", "seal");
    if (durable > repository->recovered)
        return refuse(
            opening,
            "the repository in %s is damaged: commit %" PRIu64 " was on disk, but only those up to %" PRIu64
            " could be recovered. %s, or remove the file seal there to go on without them",
            opening->folder, durable, repository->recovered,
            has_file(repository, FILE_MEMBER) ? "Move that folder away and start again, to copy the master's"
                                              : "Restore a backup");
    return true;
}

/*
 * A member checks its copy for lost commits before it votes. Otherwise it could elect a master that lacks
 * them, and the other members would then drop them too. An unfinished copy has been removed, and is made
 * again.
 */
static bool check_copy(struct opening *opening)
{
    struct repository *repository = opening->repository;

    if (!has_file(repository, FILE_GROUP))
        return true;
    repository->recovered = peek_newest(repository->store);
    return check_seal(opening);
}

static bool open_epoch(struct opening *opening)
{
    struct repository *repository = opening->repository;
    struct store *store = repository->store;
    uint64_t sealed = 0;

    /* After a restore, the seal knows of the epochs of the repository that was replaced. */
    if (pread(repository->seal, &sealed, sizeof sealed, offsetof(struct seal, epoch)) < 0)
        return cannot(opening, "read", "seal");
    repository->epoch = read_counter(store, "epoch", 0);
    repository->epoch = (sealed > repository->epoch ? sealed : repository->epoch) + 1;
    repository->next_id = read_counter(store, "ids", ID_FIRST_FREE);
    repository->reserved_ids = repository->next_id + ID_RESERVATION;

    bool renames = read_counter(store, NEWEST_IN_FORMAT_1, 0) != 0;
    store_begin(store);
    if (renames) {
        write_counter(store, NEWEST, repository->recovered);
        store_delete(store, TREE_META, name_of(NEWEST_IN_FORMAT_1));
    }
    write_counter(store, "epoch", repository->epoch);
    write_counter(store, "ids", repository->reserved_ids);
    store_commit(store);
    store_flush(store);

    struct seal seal = {repository->epoch, repository->recovered};
    if (pwrite(repository->seal, &seal, sizeof seal, 0) != sizeof seal)
        return cannot(opening, "write", "seal");
    return !opening->is_new || write_format(opening);
}

static bool recover(struct opening *opening, const struct store_options *options)
{
    struct repository *repository = opening->repository;

    /* The ballast was kept to give recovery disk space. The stone makes another when there is room. */
    unlinkat(repository->folder, FILE_BALLAST, 0);
    repository->store =
        store_open(opening->owner, opening->folder, options, opening->is_new, &opening->error);
    if (repository->store == NULL)
        return false;
    talloc_steal(repository, repository->store);
    if (options->replication != NULL)
        return true;
    repository->recovered = read_newest(repository->store);
    if (opening->is_new && repository->recovered > 0)
        return refuse(opening, "%s holds commits, but its file format is missing: restore it from a backup",
                      opening->folder);
    return true;
}

static int close_repository(struct repository *repository)
{
    const int descriptors[] = {repository->seal, repository->seal_for_sessions, repository->folder};

    talloc_free(repository->store);
    for (size_t i = 0; i < sizeof descriptors / sizeof descriptors[0]; i++) {
        if (descriptors[i] >= 0)
            close(descriptors[i]);
    }
    return 0;
}

/* Every record of format 1 is one of format 2. The number only keeps an older gempool from the new ones. */
static bool raise_format(struct opening *opening)
{
    return !opening->is_older || write_format(opening);
}

struct repository *repository_open(TALLOC_CTX *owner, const char *folder, const struct store_options *options,
                                   char **error)
{
    struct repository *repository = must(talloc(owner, struct repository));
    struct opening opening = {.owner = owner, .repository = repository, .folder = folder};

    *repository = (struct repository){.path = folder, .folder = -1, .seal = -1, .seal_for_sessions = -1};
    talloc_set_destructor(repository, close_repository);
    if (lock_folder(&opening) && check_restored(&opening) && check_format(&opening) &&
        check_membership(&opening, options->replication) && recover(&opening, options) &&
        open_seal(&opening) &&
        (options->replication != NULL ? check_copy(&opening)
                                      : check_seal(&opening) && open_epoch(&opening)) &&
        raise_format(&opening))
        return repository;
    *error = opening.error;
    talloc_free(repository);
    return NULL;
}

static struct opening reopening(struct repository *repository)
{
    return (struct opening){.owner = repository,
                            .repository = repository,
                            .folder = repository->path,
                            .is_new = !has_file(repository, "format")};
}

/* A replica keeps its seal too, for check_copy. */
uint64_t repository_follow(struct repository *repository, uint64_t acknowledged)
{
    bool caught_up = replication_status().caught_up;
    uint64_t newest = peek_newest(repository->store);
    uint64_t durable = newest < acknowledged ? newest : acknowledged;
    uint64_t sealed = 0;

    if (!caught_up)
        return newest;
    replication_follow(repository->store);

    struct opening opening = reopening(repository);
    if (opening.is_new && !write_format(&opening))
        log_fatal("%s", opening.error);
    if (pread(repository->seal, &sealed, sizeof sealed, offsetof(struct seal, durable)) >= 0 &&
        durable > sealed &&
        pwrite(repository->seal, &durable, sizeof durable, offsetof(struct seal, durable)) != sizeof durable)
        log_fatal("cannot write the repository's seal: %s", strerror(errno));
    return newest;
}

char *repository_lead(struct repository *repository)
{
    struct opening opening = reopening(repository);

    replication_lead(repository->store);
    repository->recovered = read_newest(repository->store);
    return check_seal(&opening) && open_epoch(&opening) ? NULL : opening.error;
}

uint64_t repository_take_ids(struct repository *repository, uint64_t count)
{
    if (count > repository->reserved_ids - repository->next_id) {
        repository->reserved_ids += count + ID_RESERVATION;
        store_begin(repository->store);
        write_counter(repository->store, "ids", repository->reserved_ids);
        store_commit(repository->store);
        store_flush(repository->store);
    }
    repository->next_id += count;
    return repository->next_id - count;
}

static uint64_t read_highest_id(struct store *store)
{
    struct stored_key room;
    struct store_item item;
    uint64_t highest = 0;

    store_read_begin(store);
    if (store_find(store, TREE_RECORDS, stored_key_of(&room, key_of(ID_HIGHEST)), &item)) {
        struct reader reader = reader_of(item.value);
        read_varint(&reader); /* its commit */
        highest = (uint64_t)read_value(&reader).integer;
    }
    store_read_end(store);
    return highest;
}

void repository_skip_ids(struct repository *repository, uint64_t seconds)
{
    /* An import stores objects under ids that this repository never gave out. */
    uint64_t highest = read_highest_id(repository->store);
    uint64_t imported = highest > repository->next_id ? highest - repository->next_id : 0;

    repository_take_ids(repository, imported + IDS_SKIPPED + seconds * IDS_SKIPPED_A_SECOND);
}

void repository_commit(struct repository *repository, uint64_t newest)
{
    write_counter(repository->store, NEWEST, newest);
    store_commit(repository->store);
    store_flush(repository->store);
    /* The seal is not flushed. It is only a lower bound, so an older value is still true. */
    if (pwrite(repository->seal, &newest, sizeof newest, offsetof(struct seal, durable)) != sizeof newest)
        log_fatal("cannot write the repository's seal: %s", strerror(errno));
}

struct slice stored_key_of(struct stored_key *room, struct key key)
{
    store_u64(room->bytes, key.id);
    memcpy(room->bytes + sizeof key.id, key.sub, key.size);
    return (struct slice){room->bytes, sizeof key.id + key.size};
}

struct key key_of_stored(struct slice stored)
{
    if (stored.size < sizeof(uint64_t) || stored.size > sizeof(uint64_t) + SUBKEY_LIMIT)
        log_fatal("the repository is damaged: it holds a key of %zu bytes", stored.size);
    return (struct key){load_u64(stored.data), stored.data + sizeof(uint64_t),
                        stored.size - sizeof(uint64_t)};
}
