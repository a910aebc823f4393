/*
 * The layouts are Berkeley DB 5.3's, in the machine's byte order.
 *
 *   a page         the place of its last log record at 0, its number at 8,
 *                  its type at 25, and at 28 the checksum of the page with zeros there
 *   a meta page    the same, but the checksum is at 492 and covers 512 bytes. The last page's number is at 32
 *   a log record   where the last began, its size, and the checksum of what follows xor those two. Then
 *                  its type, its transaction (12 bytes), and the fields of that type
 */
#include "db/store/disk.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "db/store/checksum.h"

enum {
    NUMBER_AT = 8,
    SUM_AT = 28,
    LAST_PAGE_AT = 32,
    META_SUM_AT = 492,
    META_SIZE = 512,
    SUM_SIZE = 4,
    LOG_PREFIX_SIZE = 4,
    LOG_DIGITS = 10,
    ARCHIVE_END_SIZE = 64
};

/* Types of log record, and where their fields are, counting from the type. */
enum {
    DBREG_REGISTER = 2,
    TXN_CKP = 11,
    PG_ALLOC = 49,
    PG_FREE = 50,
    PG_FREEDATA = 52,
    PG_TRUNC = 66,
    FILE_AT = 16,
    REGISTERED_NAME_AT = 20, /* a size and bytes; then a unique id in that form, and then the file's number */
    CKP_FILE_AT = 16,
    CKP_OFFSET_AT = 20,
    FREED_PAGE_AT = 20,
    ALLOCATED_PAGE_AT = 40,
    UNIQUE_ID_SIZE = 20,
    FIELDS_READ = 96
};

struct record_header {
    uint32_t follows;
    uint32_t size;
    uint32_t sum;
};

static uint32_t word_at(const uint8_t *at)
{
    uint32_t word;

    memcpy(&word, at, sizeof word);
    return word;
}

static bool is_blank(const uint8_t *bytes, size_t size)
{
    return size == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0);
}

enum page_state page_examine(const uint8_t *page, uint64_t number)
{
    size_t sum_at = number == 0 ? META_SUM_AT : SUM_AT;
    size_t size = number == 0 ? META_SIZE : DISK_PAGE_SIZE;

    if (is_blank(page, DISK_PAGE_SIZE))
        return number == 0 ? PAGE_DAMAGED : PAGE_BLANK;

    uint32_t sum = checksum_add(checksum_add(0, page, sum_at), (const uint8_t[SUM_SIZE]){0}, SUM_SIZE);
    sum = checksum_add(sum, page + sum_at + SUM_SIZE, size - sum_at - SUM_SIZE);
    return sum == word_at(page + sum_at) && word_at(page + NUMBER_AT) == number ? PAGE_SOUND : PAGE_DAMAGED;
}

uint64_t page_log_place(const uint8_t *page)
{
    return log_place(word_at(page), word_at(page + sizeof(uint32_t)));
}

uint64_t page_count(const uint8_t *first)
{
    return (uint64_t)word_at(first + LAST_PAGE_AT) + 1;
}

const char *log_name(char name[LOG_NAME_SIZE], uint32_t number)
{
    snprintf(name, LOG_NAME_SIZE, "log.%010" PRIu32, number);
    return name;
}

bool log_span(int folder, uint32_t *first, uint32_t *last)
{
    struct dirent **entries;
    int count = scandirat(folder, ".", &entries, NULL, NULL);

    *first = *last = 0;
    if (count < 0)
        return false;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (strlen(name) == LOG_PREFIX_SIZE + LOG_DIGITS && strncmp(name, "log.", LOG_PREFIX_SIZE) == 0 &&
            strspn(name + LOG_PREFIX_SIZE, "0123456789") == LOG_DIGITS) {
            uint32_t number = (uint32_t)strtoul(name + LOG_PREFIX_SIZE, NULL, 10);
            *first = *first == 0 || number < *first ? number : *first;
            *last = number > *last ? number : *last;
        }
        free(entries[i]);
    }
    free((void *)entries);
    return true;
}

static bool record_holds(struct slice bytes, size_t at, struct record_header *header)
{
    if (bytes.size - at <= sizeof *header)
        return false;
    memcpy(header, bytes.data + at, sizeof *header);
    return header->size > sizeof *header && header->size <= bytes.size - at &&
           (checksum_add(0, bytes.data + at + sizeof *header, header->size - sizeof *header) ^
            header->follows ^ header->size) == header->sum;
}

/* Whether the log goes on past the end: there is a valid record there whose predecessor is also past it. */
static bool goes_on(struct slice bytes, size_t offset, size_t end)
{
    struct record_header header;

    if (is_blank(bytes.data + end, bytes.size - end))
        return false;
    for (size_t at = end + 1; at + sizeof header < bytes.size; at++) {
        size_t follows = word_at(bytes.data + at);
        if (follows >= offset + end && follows < offset + at && record_holds(bytes, at, &header))
            return true;
    }
    return false;
}

static bool read_records(int fd, size_t offset, struct log_piece *piece)
{
    struct record_header header = {0};
    ssize_t size = disk_read(fd, &header, sizeof header, offset);

    piece->bytes.size = 0;
    piece->follows = header.follows;
    piece->broken = false;
    /* The archiver polls an idle log every second, so stop before reading the whole file. */
    if (size < 0 || (offset > 0 && header.size == 0))
        return size >= 0;
    size = disk_read(fd, buffer_reserve(&piece->bytes, LOG_FILE_SIZE), LOG_FILE_SIZE, offset);
    if (size < 0)
        return false;

    struct slice all = {piece->bytes.data, (size_t)size};
    for (; record_holds(all, piece->bytes.size, &header); piece->bytes.size += header.size)
        piece->last = (uint32_t)(offset + piece->bytes.size);
    piece->broken = goes_on(all, offset, piece->bytes.size);
    return true;
}

bool log_read(int folder, uint32_t number, size_t offset, struct log_piece *piece)
{
    char name[LOG_NAME_SIZE];
    int fd = openat(folder, log_name(name, number), O_RDONLY | O_CLOEXEC);
    bool done = fd >= 0 && read_records(fd, offset, piece);

    /* A writer may have overtaken the read. It writes in order, so a gap that is still there is damage. */
    for (size_t end = SIZE_MAX; done && piece->broken && piece->bytes.size != end;) {
        end = piece->bytes.size;
        done = read_records(fd, offset, piece);
    }
    if (fd >= 0)
        close(fd);
    return done;
}

static struct log_record read_opening(const uint8_t fields[FIELDS_READ])
{
    static const char *const trees[] = {TREE_FILES};
    const uint8_t *name = fields + REGISTERED_NAME_AT + sizeof(uint32_t);
    size_t size = word_at(fields + REGISTERED_NAME_AT);
    size_t file_at = (size_t)(name - fields) + size + sizeof(uint32_t) + UNIQUE_ID_SIZE;
    size_t tree = 0;

    if (file_at + sizeof(uint32_t) > FIELDS_READ)
        return (struct log_record){.kind = LOG_OTHER};
    while (tree < sizeof trees / sizeof *trees && strncmp((const char *)name, trees[tree], size) != 0)
        tree++;
    return (struct log_record){LOG_OPENING, word_at(fields + file_at), tree};
}

struct log_record log_step(struct slice bytes, size_t *at)
{
    struct record_header header;
    uint8_t fields[FIELDS_READ] = {0};

    memcpy(&header, bytes.data + *at, sizeof header);

    size_t size = header.size - sizeof header;
    memcpy(fields, bytes.data + *at + sizeof header, size < sizeof fields ? size : sizeof fields);
    *at += header.size;

    uint32_t file = word_at(fields + FILE_AT);
    switch (word_at(fields)) {
    case DBREG_REGISTER:
        return read_opening(fields);
    case TXN_CKP:
        return (struct log_record){LOG_CHECKPOINT, 0,
                                   log_place(word_at(fields + CKP_FILE_AT), word_at(fields + CKP_OFFSET_AT))};
    case PG_ALLOC:
        return (struct log_record){LOG_PAGE, file, word_at(fields + ALLOCATED_PAGE_AT)};
    case PG_FREE:
    case PG_FREEDATA:
        return (struct log_record){LOG_PAGE, file, word_at(fields + FREED_PAGE_AT)};
    case PG_TRUNC:
        return (struct log_record){LOG_SHRINKING, file, 0};
    default:
        return (struct log_record){.kind = LOG_OTHER};
    }
}

/* Every such line has one size, so each replaces the last whole. Its last number checks the others. */
static size_t spell_archive_end(char line[ARCHIVE_END_SIZE], uint64_t place)
{
    int size = snprintf(line, ARCHIVE_END_SIZE, "%010" PRIu32 " %010" PRIu32, (uint32_t)(place >> 32),
                        (uint32_t)place);

    return (size_t)size + (size_t)snprintf(line + size, ARCHIVE_END_SIZE - (size_t)size, " %08" PRIx32 "\n",
                                           checksum_add(0, (const uint8_t *)line, (size_t)size));
}

enum archive_end archive_end_read(int folder, uint64_t *place)
{
    char line[ARCHIVE_END_SIZE] = "";
    char expected[ARCHIVE_END_SIZE];
    int fd = openat(folder, FILE_ARCHIVE_END, O_RDONLY | O_CLOEXEC);
    char *rest;

    *place = 0;
    if (fd < 0)
        return errno == ENOENT ? ARCHIVE_END_MISSING : ARCHIVE_END_DAMAGED;
    disk_read(fd, line, sizeof line - 1, 0);
    close(fd);

    uint32_t number = (uint32_t)strtoul(line, &rest, 10);
    uint64_t found = log_place(number, (uint32_t)strtoul(rest, NULL, 10));
    size_t size = spell_archive_end(expected, found);
    if (memcmp(line, expected, size) != 0)
        return ARCHIVE_END_DAMAGED;
    *place = found;
    return ARCHIVE_END_SOUND;
}

bool archive_end_write(int folder, uint64_t place)
{
    char line[ARCHIVE_END_SIZE];
    struct slice bytes = {(const uint8_t *)line, spell_archive_end(line, place)};
    int fd = openat(folder, FILE_ARCHIVE_END, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    if (fd < 0)
        return false;

    bool done = disk_write(fd, bytes, 0) && fdatasync(fd) == 0 && fsync(folder) == 0;
    int reason = errno;
    close(fd);
    errno = reason;
    return done;
}

bool lineage_read(int folder, char lineage[LINEAGE_SIZE])
{
    int fd = openat(folder, FILE_LINEAGE, O_RDONLY | O_CLOEXEC);

    memset(lineage, 0, LINEAGE_SIZE);
    if (fd >= 0) {
        disk_read(fd, lineage, LINEAGE_SIZE - 1, 0);
        close(fd);
    }
    return strspn(lineage, "0123456789abcdef") == LINEAGE_SIZE - 1;
}

ssize_t disk_read(int fd, void *bytes, size_t size, size_t offset)
{
    size_t done = 0;

    for (ssize_t got = 1; got != 0 && done < size;) {
        got = pread(fd, (uint8_t *)bytes + done, size - done, (off_t)(offset + done));
        if (got < 0 && errno != EINTR)
            return -1;
        done += got > 0 ? (size_t)got : 0;
    }
    return (ssize_t)done;
}

bool disk_write(int fd, struct slice bytes, size_t offset)
{
    for (size_t done = 0; done < bytes.size;) {
        ssize_t put = pwrite(fd, bytes.data + done, bytes.size - done, (off_t)(offset + done));
        if (put < 0 && errno != EINTR)
            return false;
        done += put > 0 ? (size_t)put : 0;
    }
    return true;
}

uint64_t disk_free(int folder)
{
    struct statvfs disk;

    /* A filesystem that does not say is not taken to be full. */
    if (fstatvfs(folder, &disk) != 0 || disk.f_blocks == 0)
        return INT64_MAX;
    return (uint64_t)disk.f_bavail * disk.f_frsize;
}
