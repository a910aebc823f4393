/* The ticker's thread, which sleeps on a semaphore. */
#include "db/store/ticker.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <time.h>

#include "db/core/log.h"

struct ticker {
    void (*tick)(void *data);
    void *data;
    pthread_t thread;
    sem_t wake;
    atomic_bool ending;
};

static void *tick_until_ended(void *data)
{
    struct ticker *ticker = data;
    struct timespec until;

    for (;;) {
        clock_gettime(CLOCK_MONOTONIC, &until);
        until.tv_sec++;
        sem_clockwait(&ticker->wake, CLOCK_MONOTONIC, &until);
        if (atomic_load(&ticker->ending))
            return NULL;
        ticker->tick(ticker->data);
    }
}

static int end_ticker(struct ticker *ticker)
{
    atomic_store(&ticker->ending, true);
    ticker_hurry(ticker);
    pthread_join(ticker->thread, NULL);
    return 0;
}

struct ticker *ticker_new(TALLOC_CTX *owner, void (*tick)(void *data), void *data)
{
    struct ticker *ticker = must(talloc(owner, struct ticker));

    *ticker = (struct ticker){.tick = tick, .data = data};
    if (sem_init(&ticker->wake, 0, 0) != 0 ||
        (errno = pthread_create(&ticker->thread, NULL, tick_until_ended, ticker)) != 0)
        log_fatal("cannot start a thread: %s", strerror(errno));
    talloc_set_destructor(ticker, end_ticker);
    return ticker;
}

void ticker_hurry(struct ticker *ticker)
{
    sem_post(&ticker->wake);
}
