/* Writes each batch as one store transaction, and flushes it. */
#include "db/stone/writer.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/stone/receipts.h"
#include "db/stone/retention.h"
#include "db/stone/versions.h"

struct writer {
    struct repository *repository;
    durable_callback *callback;
    void *data;
    struct batch batch;
    bool busy; /* used only by the loop: the thread has the batch */
    atomic_bool unwritten;
    pthread_t thread;
    sem_t wake;
    int done;
    struct watch *watch;
};

static int compare_changes(const void *a, const void *b)
{
    return key_compare(((const struct change *)a)->key, ((const struct change *)b)->key);
}

static bool are_sorted(const struct change *changes, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        if (compare_changes(&changes[i - 1], &changes[i]) > 0)
            return false;
    }
    return true;
}

static void write_batch(struct repository *repository, const struct batch *batch, struct buffer *value)
{
    struct change *changes = (struct change *)batch->changes.data;
    size_t count = batch->changes.size / sizeof *changes;

    /* A large commit comes in order. */
    if (!are_sorted(changes, count))
        qsort(changes, count, sizeof *changes, compare_changes);
    store_begin(repository->store);
    store_write_records(repository->store, changes, count);
    for (size_t i = 0; i < batch->history.size / sizeof(struct old_version); i++)
        history_store(repository->store, (const struct old_version *)batch->history.data + i, value);
    if (batch->mark_ms != 0)
        retention_store_mark(repository->store, batch->mark_ms, batch->newest);
    receipts_store(repository->store, buffer_slice(&batch->receipts));
    repository_commit(repository, batch->newest);
}

/* The thread's body. Waking it with no batch to write tells it to end. */
static void *write_batches(void *data)
{
    struct writer *writer = data;
    struct buffer value = {.owner = must(talloc_named_const(NULL, 0, "writer thread"))};

    for (;;) {
        if (sem_wait(&writer->wake) != 0)
            continue;
        if (!atomic_load(&writer->unwritten))
            break;
        write_batch(writer->repository, &writer->batch, &value);
        atomic_store(&writer->unwritten, false);
        eventfd_write(writer->done, 1);
    }
    talloc_free(value.owner);
    return NULL;
}

static void finish_batch(void *data, uint32_t events)
{
    struct writer *writer = data;
    eventfd_t count;

    (void)events;
    if (eventfd_read(writer->done, &count) != 0 || atomic_load(&writer->unwritten))
        return;
    writer->callback(writer->data, &writer->batch);
    buffer_clear(&writer->batch.changes);
    buffer_clear(&writer->batch.history);
    buffer_clear(&writer->batch.receipts);
    writer->busy = false;
}

static int end_writer(struct writer *writer)
{
    sem_post(&writer->wake);
    pthread_join(writer->thread, NULL);
    talloc_free(writer->watch);
    close(writer->done);
    return 0;
}

struct writer *writer_new(TALLOC_CTX *owner, struct loop *loop, struct repository *repository,
                          durable_callback *callback, void *data)
{
    struct writer *writer = must(talloc(owner, struct writer));

    *writer =
        (struct writer){.repository = repository,
                        .callback = callback,
                        .data = data,
                        .batch = {.changes.owner = writer, .history.owner = writer, .receipts.owner = writer},
                        .done = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
    if (writer->done < 0 || sem_init(&writer->wake, 0, 0) != 0 ||
        (errno = pthread_create(&writer->thread, NULL, write_batches, writer)) != 0)
        log_fatal("cannot start the writer thread: %s", strerror(errno));
    writer->watch = loop_watch(writer, loop, writer->done, EPOLLIN, finish_batch, writer);
    talloc_set_destructor(writer, end_writer);
    return writer;
}

struct batch *writer_idle_batch(struct writer *writer)
{
    return writer->busy ? NULL : &writer->batch;
}

void writer_start(struct writer *writer)
{
    writer->busy = true;
    atomic_store(&writer->unwritten, true);
    sem_post(&writer->wake);
}
