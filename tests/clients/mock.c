/* Accepts connections for a mock server, and keeps its notes. */
#include "tests/clients/mock.h"

#include <arpa/inet.h>
#include <pthread.h>
#include <stdlib.h>

static struct {
    mock_handler *handler;
    int listener;
    pthread_mutex_t mutex;
    size_t size;
    char notes[1 << 20];
} mock = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static void *converse(void *in)
{
    mock.handler(in, fileno(in));
    fclose(in);
    return NULL;
}

static void *accept_all(void *data)
{
    pthread_t thread;

    for (int fd; (fd = accept4(mock.listener, NULL, NULL, SOCK_CLOEXEC)) >= 0;) {
        if (pthread_create(&thread, NULL, converse, fdopen(fd, "r")) == 0)
            pthread_detach(thread);
    }
    return data;
}

int mock_start(mock_handler *handler)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    pthread_t thread;

    setenv("no_proxy", "*", 1);
    mock.handler = handler;
    mock.listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    ck_assert(bind(mock.listener, (struct sockaddr *)&address, sizeof address) == 0 &&
              listen(mock.listener, SOMAXCONN) == 0 &&
              getsockname(mock.listener, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0 &&
              pthread_create(&thread, NULL, accept_all, NULL) == 0 && pthread_detach(thread) == 0);
    return ntohs(address.sin_port);
}

void mock_note(const char *bytes, size_t size)
{
    pthread_mutex_lock(&mock.mutex);
    if (size <= sizeof mock.notes - mock.size) {
        memcpy(mock.notes + mock.size, bytes, size);
        mock.size += size;
    }
    pthread_mutex_unlock(&mock.mutex);
}

char *mock_notes(void)
{
    pthread_mutex_lock(&mock.mutex);
    char *notes = talloc_strndup(test_context(), mock.notes, mock.size);
    pthread_mutex_unlock(&mock.mutex);
    return notes;
}

void mock_forget(void)
{
    pthread_mutex_lock(&mock.mutex);
    mock.size = 0;
    pthread_mutex_unlock(&mock.mutex);
}

void mock_stall(FILE *in)
{
    while (fgetc(in) != EOF) {
    }
}

gem_test *plain_session(void)
{
    gem_test *test = gem_test_start(test_built("tests/clients/.libs/caller.so"), NULL);

    gem_test_look(test);
    gem_set_mode(GEM_MANUAL);
    return test;
}
