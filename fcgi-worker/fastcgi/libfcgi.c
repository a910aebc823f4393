/*
 * Drives libfcgi one request at a time. Its usual FCGX_Accept_r loop serves one kept-alive connection and
 * starves the rest, so it is handed each connection through ipcFd and keepConnection. Those fields are
 * semi-private, and no other file touches them.
 */
#include "fcgi-worker/fastcgi/libfcgi.h"

#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <unistd.h>

#include "db/core/log.h"
#include "fcgi-worker/fastcgi/params.h"
#include "fcgi-worker/fastcgi/record.h"

void libfcgi_start(void)
{
    static const int taken[] = {SIGPIPE, SIGTERM, SIGUSR1};
    struct sigaction saved[sizeof taken / sizeof taken[0]];
    sigset_t all;
    sigset_t mask;

    /* The library mallocs 8 KB twice for each request, and each time malloc would sweep its fast bins. */
    mallopt(M_MXFAST, 0);

    /* FCGX_Init installs handlers for these. None may be delivered before ours are back. */
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &mask);
    for (size_t i = 0; i < sizeof taken / sizeof taken[0]; i++)
        sigaction(taken[i], NULL, &saved[i]);
    if (FCGX_Init() != 0)
        log_fatal("cannot initialise libfcgi");
    for (size_t i = 0; i < sizeof taken / sizeof taken[0]; i++) {
        struct sigaction now;
        /* Setting SIG_IGN again would discard a pending signal, so only what changed is put back. */
        if (sigaction(taken[i], NULL, &now) == 0 && now.sa_handler != saved[i].sa_handler)
            sigaction(taken[i], &saved[i], NULL);
    }
    sigaddset(&mask, SIGPIPE);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
}

/* If the read fails, the library closes fd and tries to accept on -1. */
static bool accept_on(FCGX_Request *request, int fd)
{
    FCGX_InitRequest(request, -1, 0);
    request->ipcFd = fd;
    request->keepConnection = 1;
    FCGX_Detach(request); /* or that close would linger for two seconds */
    return FCGX_Accept_r(request) == 0;
}

bool libfcgi_read(FCGX_Request *request, int *fd, size_t body_size, struct buffer *body)
{
    if (!accept_on(request, *fd)) {
        *fd = -1;
        return false;
    }
    if (body_size > 0)
        body->size +=
            (size_t)FCGX_GetStr((char *)buffer_reserve(body, body_size), (int)body_size, request->in);
    return body->size == body_size && FCGX_GetChar(request->in) == EOF && FCGX_GetError(request->in) == 0;
}

bool libfcgi_decode(FCGX_Request *request, int memfd, struct slice params)
{
    static const FCGI_BeginRequestBody begin = {.roleB0 = FCGI_RESPONDER};
    struct buffer records = {0};

    fcgi_record_add(&records, FCGI_BEGIN_REQUEST, 1, (struct slice){(const uint8_t *)&begin, sizeof begin});
    fcgi_stream_add(&records, FCGI_PARAMS, 1, params);
    bool written = pwrite(memfd, records.data, records.size, 0) == (ssize_t)records.size &&
                   lseek(memfd, 0, SEEK_SET) == 0;
    talloc_free(records.data);
    if (written && !accept_on(request, memfd))
        log_fatal("libfcgi could not read checked parameters from memory: %s", strerror(errno));
    return written;
}

/*
 * The library mallocs each parameter. Freed at once, they are reused from malloc's per-thread cache by the
 * next request; held while a batch of requests runs, they overflow it.
 */
char **libfcgi_take_params(FCGX_Request *request, struct buffer *store)
{
    FCGX_Stream *out = request->out;
    char **params = fcgi_params_copy(request->envp, store);

    /* With the unused stream closed first, the response and the end records go in one write. */
    FCGX_FClose(request->err);
    request->out = NULL;
    FCGX_Free(request, 0);
    request->out = out;
    return params;
}

bool libfcgi_write(FCGX_Request *request, struct slice response)
{
    if (response.size > 0)
        FCGX_PutStr((const char *)response.data, (int)response.size, request->out);
    return FCGX_FClose(request->out) == 0;
}

void libfcgi_free(FCGX_Request *request)
{
    FCGX_Free(request, 0);
}
