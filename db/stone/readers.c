/* Reads the records around a miss: those after it, and if the gap ends soon, those before it too. */
#include "db/stone/readers.h"

#include <errno.h>
#include <semaphore.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/core/thread.h"
#include "db/store/repository.h"

enum {
    THREAD_COUNT = 4,
    /* A large record takes little of a block, but passing over it takes time, which the budget bounds too. */
    LARGE_COST = 256,
    LARGE_COST_SHARE = 16
};

struct reader_thread {
    struct readers *readers;
    pthread_t thread;
    sem_t wake;
    bool busy;          /* used only by the loop: the thread has the reading */
    atomic_bool unread; /* waking the thread without this tells it to end */

    struct reading reading;
    struct held_key key;
    struct held_key gap[2];

    /* The thread's own. The run borrows from bytes, which is therefore never grown during a reading. */
    struct buffer bytes;
    struct held_key end;
    size_t spent;
    bool backward;
    bool reached_gap_end;
};

struct readers {
    struct store *store;
    reading_callback *callback;
    void *data;
    int done;
    struct watch *watch;
    struct reader_thread threads[THREAD_COUNT];
};

static const uint8_t *keep(struct reader_thread *self, const uint8_t *bytes, size_t size)
{
    buffer_add(&self->bytes, bytes, size);
    return self->bytes.data + self->bytes.size - size;
}

static bool take_item(void *data, const struct store_item *item)
{
    struct reader_thread *self = data;
    const struct miss *miss = &self->reading.miss;
    struct run *run = &self->reading.stored;
    struct reader value = reader_of(item->value);
    uint64_t commit = read_varint(&value);
    struct slice record = read_rest(&value);
    struct block_version version = version_of(key_of_stored(item->key), commit, &record);
    size_t cost =
        version.key.size + RECORD_OVERHEAD +
        (version.holding == HOLDING_LARGE ? LARGE_COST + record.size / LARGE_COST_SHARE : item->value.size);

    self->reached_gap_end = !range_has(miss->gap, version.key);
    if (self->reached_gap_end)
        return false;
    if (self->spent + cost > miss->budget && run_count(run) > 0) {
        if (!self->backward)
            run->range.to = key_hold(&self->end, version.key);
        return false;
    }
    self->spent += cost;
    version.key.sub = keep(self, version.key.sub, version.key.size);
    version.bytes.data = keep(self, version.bytes.data, version.bytes.size);
    run_add(run, &version);
    if (self->backward)
        run->range.from = version.key;
    return true;
}

/* Reads away from the miss. True if it came to the end of the gap. */
static bool read_from_miss(struct reader_thread *self, bool backward)
{
    const struct miss *miss = &self->reading.miss;
    struct stored_key room;
    const struct store_visit visit = {stored_key_of(&room, miss->key), backward, miss->budget - self->spent,
                                      take_item, self};

    self->backward = backward;
    self->reached_gap_end = false;
    return store_visit(self->readers->store, &visit) || self->reached_gap_end;
}

static void reverse(struct block_version *versions, size_t count)
{
    for (size_t i = 0; i < count / 2; i++) {
        struct block_version other = versions[count - 1 - i];
        versions[count - 1 - i] = versions[i];
        versions[i] = other;
    }
}

static void read_around(struct reader_thread *self)
{
    const struct miss *miss = &self->reading.miss;
    struct run *run = &self->reading.stored;

    self->spent = self->bytes.size = run->versions.size = 0;
    buffer_reserve(&self->bytes, miss->budget + SUBKEY_LIMIT + BLOCK_RECORD_LIMIT);
    run->range = (struct range){miss->key, miss->key};
    if (!miss->reverse) {
        if (!read_from_miss(self, false))
            return;
        run->range.to = miss->gap.to;
        if (self->spent > miss->budget / 2 || key_compare(miss->gap.from, miss->key) == 0)
            return;
    }
    /* Those before the miss come last to first. So the array is turned round to take them, and then back. */
    reverse(run_versions(run), run_count(run));
    if (read_from_miss(self, true))
        run->range.from = miss->gap.from;
    reverse(run_versions(run), run_count(run));
}

static void *read_for_misses(void *data)
{
    struct reader_thread *self = data;

    self->bytes.owner = self->reading.stored.versions.owner =
        must(talloc_named_const(NULL, 0, "reader thread"));
    for (;;) {
        if (sem_wait(&self->wake) != 0)
            continue;
        if (!atomic_load(&self->unread))
            break;
        store_risk_begin();
        read_around(self);
        self->reading.sound = store_risk_end();
        atomic_store(&self->unread, false);
        eventfd_write(self->readers->done, 1);
    }
    talloc_free(self->bytes.owner);
    return NULL;
}

/* The thread counts as idle during the callback, which must be done with the reading before it starts one. */
static void finish_readings(void *data, uint32_t events)
{
    struct readers *readers = data;
    eventfd_t count;

    (void)events;
    eventfd_read(readers->done, &count);
    for (struct reader_thread *each = readers->threads; each < readers->threads + THREAD_COUNT; each++) {
        if (each->busy && !atomic_load(&each->unread)) {
            each->busy = false;
            readers->callback(readers->data, &each->reading);
        }
    }
}

static int end_readers(struct readers *readers)
{
    for (struct reader_thread *each = readers->threads; each < readers->threads + THREAD_COUNT; each++) {
        sem_post(&each->wake);
        pthread_join(each->thread, NULL);
    }
    talloc_free(readers->watch);
    close(readers->done);
    return 0;
}

struct readers *readers_new(TALLOC_CTX *owner, struct loop *loop, struct store *store,
                            reading_callback *callback, void *data)
{
    struct readers *readers = must(talloc_zero(owner, struct readers));

    readers->store = store;
    readers->callback = callback;
    readers->data = data;
    readers->done = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    for (struct reader_thread *each = readers->threads; each < readers->threads + THREAD_COUNT; each++) {
        each->readers = readers;
        if (readers->done < 0 || sem_init(&each->wake, 0, 0) != 0 ||
            (errno = thread_start_masked(&each->thread, read_for_misses, each)) != 0)
            log_fatal("cannot start a reader thread: %s", strerror(errno));
    }
    readers->watch = loop_watch(readers, loop, readers->done, EPOLLIN, finish_readings, readers);
    talloc_set_destructor(readers, end_readers);
    return readers;
}

/* THREAD_COUNT if there is none. */
static size_t first_idle(const struct readers *readers)
{
    size_t index = 0;

    while (index < THREAD_COUNT && readers->threads[index].busy)
        index++;
    return index;
}

bool readers_are_busy(const struct readers *readers)
{
    return first_idle(readers) == THREAD_COUNT;
}

void readers_start(struct readers *readers, const struct miss *miss, uint64_t floor, void *asker)
{
    struct reader_thread *idle = &readers->threads[first_idle(readers)];

    idle->reading.miss =
        (struct miss){key_hold(&idle->key, miss->key),
                      miss->reverse,
                      {key_hold(&idle->gap[0], miss->gap.from), key_hold(&idle->gap[1], miss->gap.to)},
                      miss->budget};
    idle->reading.floor = floor;
    idle->reading.asker = asker;
    idle->busy = true;
    atomic_store(&idle->unread, true);
    sem_post(&idle->wake);
}

uint64_t readers_floor(const struct readers *readers)
{
    uint64_t floor = UINT64_MAX;

    for (size_t i = 0; i < THREAD_COUNT; i++) {
        if (readers->threads[i].busy && readers->threads[i].reading.floor < floor)
            floor = readers->threads[i].reading.floor;
    }
    return floor;
}
