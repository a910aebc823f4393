/* Two queues under one mutex, and an eventfd to wake the loop. The thread never calls talloc. */
#include "fcgi-worker/passwords/hasher.h"

#include <errno.h>
#include <gempool/password.h>
#include <pthread.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/thread.h"

STAILQ_HEAD(hashings, hashing);

struct hasher {
    pthread_t thread;
    int bell;
    struct watch *watch;
    int count;

    pthread_mutex_t mutex; /* over what follows */
    pthread_cond_t wanted;
    struct hashings waiting;
    struct hashings finished;
    bool stopping;
};

void hashing_run(struct hashing *hashing)
{
    size_t size = strlen(hashing->password);
    bool failed;

    crypto_start();
    errno = 0;
    if (hashing->against == NULL) {
        failed = crypto_pwhash_str(hashing->hash, hashing->password, size, crypto_pwhash_OPSLIMIT_INTERACTIVE,
                                   crypto_pwhash_MEMLIMIT_INTERACTIVE) != 0;
    } else {
        hashing->matches = crypto_pwhash_str_verify(hashing->against, hashing->password, size) == 0;
        failed = !hashing->matches && errno == ENOMEM;
    }
    hashing->result = failed ? HASHING_NO_MEMORY : HASHING_DONE;
}

static struct hashing *pop(struct hashings *hashings)
{
    struct hashing *first = STAILQ_FIRST(hashings);

    if (first != NULL)
        STAILQ_REMOVE_HEAD(hashings, link);
    return first;
}

static void *work(void *data)
{
    struct hasher *hasher = data;

    pthread_mutex_lock(&hasher->mutex);
    while (!hasher->stopping) {
        struct hashing *hashing = pop(&hasher->waiting);
        if (hashing == NULL) {
            pthread_cond_wait(&hasher->wanted, &hasher->mutex);
            continue;
        }
        pthread_mutex_unlock(&hasher->mutex);
        hashing->result = HASHING_LATE;
        if (clock_ms() < hashing->deadline)
            (hashing->run != NULL ? hashing->run : hashing_run)(hashing);
        pthread_mutex_lock(&hasher->mutex);
        STAILQ_INSERT_TAIL(&hasher->finished, hashing, link);
        eventfd_write(hasher->bell, 1);
    }
    pthread_mutex_unlock(&hasher->mutex);
    return NULL;
}

static struct hashing *take_finished(struct hasher *hasher)
{
    pthread_mutex_lock(&hasher->mutex);
    struct hashing *hashing = pop(&hasher->finished);
    pthread_mutex_unlock(&hasher->mutex);
    return hashing;
}

static void on_bell(void *data, uint32_t events)
{
    struct hasher *hasher = data;

    (void)events;
    eventfd_read(hasher->bell, &(eventfd_t){0});
    for (struct hashing *hashing; (hashing = take_finished(hasher)) != NULL;) {
        hasher->count--;
        hashing->done(hashing);
    }
}

static int stop(struct hasher *hasher)
{
    pthread_mutex_lock(&hasher->mutex);
    hasher->stopping = true;
    pthread_cond_signal(&hasher->wanted);
    pthread_mutex_unlock(&hasher->mutex);
    pthread_join(hasher->thread, NULL);
    talloc_free(hasher->watch);
    close(hasher->bell);
    return 0;
}

struct hasher *hasher_new(TALLOC_CTX *owner, struct loop *loop)
{
    struct hasher *hasher = must(talloc(owner, struct hasher));

    *hasher = (struct hasher){.bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
                              .mutex = PTHREAD_MUTEX_INITIALIZER,
                              .wanted = PTHREAD_COND_INITIALIZER};
    STAILQ_INIT(&hasher->waiting);
    STAILQ_INIT(&hasher->finished);
    if (hasher->bell < 0 || thread_start_masked(&hasher->thread, work, hasher) != 0) {
        if (hasher->bell >= 0)
            close(hasher->bell);
        talloc_free(hasher);
        return NULL;
    }
    hasher->watch = loop_watch(hasher, loop, hasher->bell, EPOLLIN, on_bell, hasher);
    talloc_set_destructor(hasher, stop);
    return hasher;
}

bool hasher_add(struct hasher *hasher, struct hashing *hashing)
{
    if (hasher->count == GEM_PASSWORDS_WAITING)
        return false;
    hasher->count++;
    talloc_steal(hasher, hashing);
    pthread_mutex_lock(&hasher->mutex);
    STAILQ_INSERT_TAIL(&hasher->waiting, hashing, link);
    pthread_cond_signal(&hasher->wanted);
    pthread_mutex_unlock(&hasher->mutex);
    return true;
}
