/*
 * The model promises little more than POSIX does:
 *
 *   - A block of 4096 bytes is written whole or not at all. Blocks that are not flushed land in any order.
 *   - Flushing a file does not flush its name. A folder's changes land in order, and a rename is atomic.
 *   - As on Linux, a flush that fails leaves its blocks clean: they can be read, and are never written.
 */
#include "tests/torture/disk/drive.h"

#include <dirent.h>
#include <stdio.h>
#include <sys/stat.h>

#include "db/core/log.h"
#include "tests/support/suite.h"
#include "tests/torture/chance.h"

enum {
    BLOCK = 4096
};

const char *const leak_names[LEAK_COUNT] = {"none", "some", "all"};

/* A folder's bytes are these. */
struct entry {
    char name[256];
    struct node *node;
};

struct node {
    struct node *older;
    uint64_t number;
    bool is_folder;
    struct buffer cached; /* what a reader sees */
    struct buffer stored;
    struct buffer dirty; /* a byte for each block of a file */
    size_t least_size;   /* since the size was last stored */
    struct buffer tied;  /* the folders that a rename has joined this one to */
    bool flush_failed;
};

struct drive {
    struct node *newest;
    struct node *root;
    enum leak leak;
    uint64_t chance;
};

static void read_whole(const char *path, struct buffer *bytes)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    struct stat file = {0};

    if (fd < 0 || fstat(fd, &file) != 0 ||
        read(fd, buffer_reserve(bytes, (size_t)file.st_size), (size_t)file.st_size) != file.st_size)
        ck_abort_msg("cannot read %s", path);
    bytes->size = (size_t)file.st_size;
    close(fd);
}

static void write_whole(const char *path, const struct buffer *bytes)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    if (fd < 0 || write(fd, bytes->data, bytes->size) != (ssize_t)bytes->size)
        ck_abort_msg("cannot write %s", path);
    close(fd);
}

static int is_content(const struct dirent *entry)
{
    return entry->d_type != DT_SOCK && strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

/* The names of a folder's files and folders, as a talloc array. */
static char **list(TALLOC_CTX *owner, const char *path)
{
    struct dirent **entries;
    int count = scandir(path, &entries, is_content, alphasort);

    ck_assert_msg(count >= 0, "cannot list %s", path);

    char **names = talloc_array(owner, char *, (unsigned)count);
    for (int i = 0; i < count; i++) {
        names[i] = talloc_strdup(names, entries[i]->d_name);
        free(entries[i]);
    }
    free((void *)entries);
    return names;
}

static void describe(const char *trace, const char *path, uint64_t folder, const char *name, bool flushed)
{
    struct buffer bytes = {.owner = talloc_new(NULL)};
    struct stat file;

    ck_assert_int_eq(lstat(path, &file), 0);
    buffer_add_byte(&bytes, '\0');
    buffer_add(&bytes, name, strlen(name) + 1);
    trace_add(trace, (struct event){EVENT_NAME, file.st_ino, 0, folder, S_ISDIR(file.st_mode), bytes.size},
              bytes.data);
    if (S_ISDIR(file.st_mode)) {
        char **names = list(bytes.owner, path);
        for (size_t i = 0; i < talloc_array_length(names); i++)
            describe(trace, talloc_asprintf(names, "%s/%s", path, names[i]), file.st_ino, names[i], true);
    } else {
        bytes.size = 0;
        read_whole(path, &bytes);
        trace_add(trace, (struct event){EVENT_WRITE, file.st_ino, .size = bytes.size}, bytes.data);
    }
    if (flushed)
        trace_add(trace, (struct event){.kind = EVENT_SYNC, file.st_ino}, NULL);
    talloc_free(bytes.owner);
}

void trace_begin(const char *path, const char *root, bool names_are_flushed)
{
    unlink(path);
    describe(path, root, 0, "", names_are_flushed);
    trace_add(path, (struct event){.kind = EVENT_BEGIN}, NULL);
}

static struct event event_at(const struct trace *trace, size_t offset)
{
    struct event event;

    memcpy(&event, trace->bytes.data + offset, sizeof event);
    return event;
}

struct trace *trace_read(TALLOC_CTX *owner, const char *path)
{
    struct trace *trace = talloc_zero(owner, struct trace);
    struct buffer offsets = {.owner = trace};

    trace->bytes.owner = trace;
    read_whole(path, &trace->bytes);
    /* The last event may be an acknowledgement that is still being written. */
    for (size_t at = 0; at + sizeof(struct event) <= trace->bytes.size;
         at += sizeof(struct event) + event_at(trace, at).size) {
        buffer_add(&offsets, &at, sizeof at);
        trace->count++;
        if (event_at(trace, at).kind == EVENT_BEGIN)
            trace->first = trace->count;
    }
    trace->offsets = (size_t *)offsets.data;
    return trace;
}

int trace_acknowledged(const struct trace *trace, size_t count)
{
    while (count-- > 0) {
        if (event_at(trace, trace->offsets[count]).kind == EVENT_ACKNOWLEDGE)
            return (int)event_at(trace, trace->offsets[count]).number;
    }
    return 0;
}

static void resize(struct buffer *bytes, size_t size)
{
    if (size > bytes->size)
        memset(buffer_reserve(bytes, size - bytes->size), 0, size - bytes->size);
    bytes->size = size;
}

static size_t blocks_in(size_t size)
{
    return (size + BLOCK - 1) / BLOCK;
}

static size_t block_end(const struct node *file, size_t block)
{
    return (block + 1) * BLOCK < file->cached.size ? (block + 1) * BLOCK : file->cached.size;
}

static bool leaks(struct drive *drive)
{
    return drive->leak == LEAK_ALL || (drive->leak == LEAK_SOME && one_in(&drive->chance, 2));
}

static void resize_file(struct node *file, size_t size)
{
    resize(&file->cached, size);
    resize(&file->dirty, blocks_in(size));
    file->least_size = size < file->least_size ? size : file->least_size;
}

static void store_size(struct node *file)
{
    if (file->least_size < file->stored.size)
        file->stored.size = file->least_size;
    resize(&file->stored, file->cached.size);
    file->least_size = file->cached.size;
}

static void store_block(struct node *file, size_t block)
{
    if (block_end(file, block) > file->least_size)
        store_size(file);
    memcpy(file->stored.data + block * BLOCK, file->cached.data + block * BLOCK,
           block_end(file, block) - block * BLOCK);
    file->dirty.data[block] = false;
}

static void store(struct node *node)
{
    if (node->is_folder) {
        node->stored.size = 0;
        buffer_add(&node->stored, node->cached.data, node->cached.size);
        while (node->tied.size > 0) {
            node->tied.size -= sizeof(struct node *);
            store(*(struct node **)(node->tied.data + node->tied.size));
        }
        return;
    }
    store_size(node);
    for (size_t block = 0; block < node->dirty.size; block++) {
        if (node->dirty.data[block])
            store_block(node, block);
    }
}

static void write_file(struct drive *drive, struct node *file, size_t offset, struct slice bytes)
{
    if (bytes.size == 0)
        return;
    if (offset + bytes.size > file->cached.size)
        resize_file(file, offset + bytes.size);
    memcpy((uint8_t *)must(file->cached.data) + offset, bytes.data, bytes.size);
    for (size_t block = offset / BLOCK; block < blocks_in(offset + bytes.size); block++) {
        file->dirty.data[block] = true;
        if (leaks(drive))
            store_block(file, block);
    }
}

static void evict(struct node *file)
{
    for (size_t at = 0; at < file->cached.size; at++) {
        uint8_t stored = at < file->stored.size && at < file->least_size ? file->stored.data[at] : 0;
        if (!file->dirty.data[at / BLOCK])
            file->cached.data[at] = stored;
    }
}

/* The newest first, since inode numbers are used again. A socket is not known. */
static struct node *find_node(const struct drive *drive, uint64_t number)
{
    struct node *node = drive->newest;

    while (node != NULL && node->number != number)
        node = node->older;
    return node;
}

static struct entry *entries_end(const struct buffer *folder)
{
    return (struct entry *)(folder->size > 0 ? folder->data + folder->size : folder->data);
}

static void remove_entry(struct node *folder, const char *name)
{
    for (struct entry *entry = (struct entry *)folder->cached.data; entry != entries_end(&folder->cached);
         entry++) {
        if (strcmp(entry->name, name) == 0) {
            *entry = entries_end(&folder->cached)[-1];
            folder->cached.size -= sizeof *entry;
            return;
        }
    }
}

static void rename_node(struct drive *drive, struct event event, const char *names)
{
    struct node *from = find_node(drive, event.from);
    struct node *to = find_node(drive, event.to);
    struct entry entry = {.node = find_node(drive, event.node)};

    snprintf(entry.name, sizeof entry.name, "%s", names + strlen(names) + 1);
    if (from == NULL) {
        struct node *node = talloc(drive, struct node);
        *node = (struct node){.older = drive->newest, .number = event.node, .is_folder = event.number != 0};
        node->cached.owner = node->stored.owner = node->dirty.owner = node->tied.owner = node;
        entry.node = drive->newest = node;
        drive->root = drive->root != NULL ? drive->root : node;
    } else {
        remove_entry(from, names);
    }
    if (to != NULL) {
        remove_entry(to, entry.name);
        buffer_add(&to->cached, &entry, sizeof entry);
    }
    if (from != NULL && to != NULL && from != to) {
        buffer_add(&from->tied, (void *)&to, sizeof to);
        buffer_add(&to->tied, (void *)&from, sizeof from);
    }
    if ((from != NULL || to != NULL) && leaks(drive))
        store(to != NULL ? to : from);
}

static void apply(struct drive *drive, struct event event, const uint8_t *bytes)
{
    struct node *node = find_node(drive, event.node);

    if (event.kind == EVENT_NAME) {
        rename_node(drive, event, (const char *)bytes);
    } else if (node == NULL) {
        if (event.node != 0)
            ck_abort_msg("file_shim.c missed the making of a file");
    } else if (event.kind == EVENT_WRITE) {
        write_file(drive, node, event.number, (struct slice){bytes, event.size});
    } else if (event.kind == EVENT_RESIZE) {
        resize_file(node, event.number);
        if (leaks(drive))
            store_size(node);
    } else if (event.kind == EVENT_SYNC) {
        store(node);
    } else if (event.kind == EVENT_FAILED_SYNC && node->dirty.size > 0) {
        memset(node->dirty.data, false, node->dirty.size);
        node->flush_failed = true;
    } else if (event.kind == EVENT_EVICT && node->flush_failed) {
        evict(node);
    }
}

static struct drive *replay(const struct trace *trace, size_t count, enum leak leak, uint64_t seed)
{
    struct drive *drive = talloc(NULL, struct drive);

    *drive = (struct drive){.leak = leak, .chance = seed};
    for (size_t i = 0; i < count; i++)
        apply(drive, event_at(trace, trace->offsets[i]),
              trace->bytes.data + trace->offsets[i] + sizeof(struct event));
    if (drive->root == NULL)
        ck_abort_msg("the trace is empty");
    return drive;
}

static void write_out(struct node *folder, const char *path)
{
    for (const struct entry *entry = (const struct entry *)folder->stored.data;
         entry != entries_end(&folder->stored); entry++) {
        const char *inner = talloc_asprintf(folder, "%s/%s", path, entry->name);
        if (!entry->node->is_folder)
            write_whole(inner, &entry->node->stored);
        else if (mkdir(inner, 0700) == 0)
            write_out(entry->node, inner);
        else
            ck_abort_msg("cannot make %s", inner);
    }
}

void drive_cut(const struct trace *trace, size_t count, enum leak leak, uint64_t seed, const char *folder)
{
    struct drive *drive = replay(trace, count, leak, seed);

    write_out(drive->root, folder);
    talloc_free(drive);
}

void drive_evict(const struct trace *trace, const char *path)
{
    struct drive *drive = replay(trace, trace->count, LEAK_NONE, 0);
    struct stat file = {0};

    stat(path, &file);
    write_whole(path, &((struct node *)must(find_node(drive, file.st_ino)))->cached);
    talloc_free(drive);
}

static void compare(struct node *node, const char *path)
{
    struct buffer real = {.owner = node};

    if (!node->is_folder) {
        read_whole(path, &real);
        if (real.size != node->cached.size ||
            (real.size > 0 && memcmp(real.data, node->cached.data, real.size) != 0))
            ck_abort_msg("file_shim.c missed a change to %s", path);
    } else if (talloc_array_length(list(node, path)) != node->cached.size / sizeof(struct entry)) {
        ck_abort_msg("file_shim.c missed a change to the folder %s", path);
    } else {
        for (const struct entry *entry = (const struct entry *)node->cached.data;
             entry != entries_end(&node->cached); entry++)
            compare(entry->node, talloc_asprintf(node, "%s/%s", path, entry->name));
    }
}

void drive_check(const struct trace *trace, const char *root)
{
    struct drive *drive = replay(trace, trace->count, LEAK_NONE, 0);

    compare(drive->root, root);
    talloc_free(drive);
}
