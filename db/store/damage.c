/*
 * Keeps one damaged page from taking the repository with it. When Berkeley DB finds a bad checksum it panics,
 * and logs a record that ordinary recovery refuses to pass. So pages are checked as it reads them, and a bad
 * one is given to it as a failed read, which it survives. A page that is slow to come can be refused
 * likewise.
 */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/store/checksum.h"
#include "db/store/environment.h"

/* The hooks are given no context, and a process has one store. */
static atomic_int tree_descriptors[TREE_COUNT] = {-1, -1, -1};

static _Thread_local enum {
    NO_RISK,
    AT_RISK,
    RISK_MET
} risk;

static _Thread_local bool reading;
static _Thread_local bool read_refused;

static _Thread_local struct slow_page *slow_page; /* while reads are not to wait for the disk */

/* Where the filesystem cannot tell whether a read would wait, it is made as usual. */
static ssize_t read_page(int fd, void *bytes, off_t offset)
{
    if (slow_page != NULL) {
        ssize_t got = preadv2(fd, &(struct iovec){bytes, DISK_PAGE_SIZE}, 1, offset, RWF_NOWAIT);
        if (got == DISK_PAGE_SIZE)
            return got;
        if (got < 0 && errno == EAGAIN) {
            *slow_page = (struct slow_page){true, fd, offset};
            return -1;
        }
    }
    return pread(fd, bytes, DISK_PAGE_SIZE, offset);
}

static ssize_t read_checked(int fd, void *bytes, size_t size, off_t offset)
{
    off_t number = offset / DISK_PAGE_SIZE;
    int tree = 0;

    while (tree < TREE_COUNT && atomic_load(&tree_descriptors[tree]) != fd)
        tree++;
    if (size != DISK_PAGE_SIZE || tree == TREE_COUNT)
        return pread(fd, bytes, size, offset);

    ssize_t got = read_page(fd, bytes, offset);
    if (slow_page_met()) {
        read_refused = true;
        return -1;
    }

    enum page_state state = got == DISK_PAGE_SIZE ? page_examine(bytes, (uint64_t)number)
                            : got >= 0            ? PAGE_BLANK
                                                  : PAGE_DAMAGED;
    /* A write may be about to use a blank or missing page, but no tree leads a reader to one. */
    if (state == PAGE_SOUND || (state == PAGE_BLANK && !reading))
        return got;
    log_error("page %lld of data/%s is damaged%s%s. " DAMAGE_ADVICE, (long long)number, tree_files[tree],
              got < 0 ? ": " : "", got < 0 ? strerror(errno) : "");
    read_refused = true;
    return -1;
}

/*
 * Berkeley DB sums every page that it reads or writes, and every log record, with this function of its own,
 * a byte at a time. The dynamic linker gives it this one instead. Where it does not, the sums are the same.
 */
/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__attribute__((visibility("default"))) uint32_t __ham_func4(DB *tree, const void *bytes, uint32_t size);

uint32_t __ham_func4(DB *tree, const void *bytes, uint32_t size)
{
    (void)tree;
    return checksum_add(0, bytes, size);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* After a failed pread, Berkeley DB seeks and reads again, unchecked. So it is the seek that has to fail. */
static int seek_unless_refused(int fd, off_t offset, int whence)
{
    if (!read_refused)
        return lseek(fd, offset, whence) < 0 ? errno : 0;
    read_refused = false;
    return EBADMSG;
}

void damage_watch(struct store *store)
{
    for (int tree = 0; tree < TREE_COUNT; tree++) {
        int fd = -1;
        if (store != NULL)
            store_check(store, store->trees[tree]->fd(store->trees[tree], &fd), "find its files");
        atomic_store(&tree_descriptors[tree], fd);
    }
    db_env_set_func_seek(seek_unless_refused);
    db_env_set_func_pread(read_checked);
}

int damage_checked_get(DBC *cursor, DBT *key, DBT *value, uint32_t how)
{
    reading = true;

    int status = cursor->get(cursor, key, value, how);
    reading = false;
    return status;
}

bool is_damage(int status)
{
    return status == EBADMSG || status == DB_PAGE_NOTFOUND;
}

void damage_mark(const struct store *store)
{
    int fd = openat(store->folder, FILE_DAMAGED, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    if (fd >= 0)
        close(fd);
}

bool damage_excuses(int status)
{
    if (risk == NO_RISK || !is_damage(status))
        return false;
    risk = RISK_MET;
    return true;
}

bool damage_unless(const struct store *store, bool sound)
{
    if (sound)
        return true;
    log_error("a record in data/%s is damaged. " DAMAGE_ADVICE, tree_files[TREE_RECORDS]);
    if (!damage_excuses(EBADMSG))
        store_check(store, EBADMSG, "read");
    return false;
}

bool damage_met(void)
{
    return risk == RISK_MET;
}

void store_risk_begin(void)
{
    risk = AT_RISK;
}

bool store_risk_end(void)
{
    bool sound = risk != RISK_MET;

    risk = NO_RISK;
    return sound;
}

void store_haste_begin(void)
{
    static _Thread_local struct slow_page page;

    store_risk_begin();
    slow_pages_refuse(&page);
}

bool store_haste_end(void)
{
    bool was_slow = slow_pages_allow();

    return store_risk_end() && !was_slow;
}

void slow_pages_refuse(struct slow_page *page)
{
    *page = (struct slow_page){0};
    slow_page = page;
}

bool slow_page_met(void)
{
    return slow_page != NULL && slow_page->met;
}

bool slow_pages_allow(void)
{
    bool met = slow_page_met();

    if (met)
        risk = AT_RISK;
    slow_page = NULL;
    return met;
}
