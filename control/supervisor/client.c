/* Finds or starts the supervisor, and asks it for one thing. */
#include "control/supervisor/client.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/supervisor/supervisor.h"
#include "db/core/buffer.h"
#include "db/core/clock.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/session/probe.h"

enum {
    PATIENCE_MS = 20000,
    START_LIMIT = 5,
    STONE_TRIES = 5,
    PIECE_SIZE = 4096
};

/*
 * Starts a supervisor, unless another process has the lock. This process opens the listener and passes it on,
 * so that commands can connect at once, while the supervisor is still starting.
 */
static enum claim start_supervisor(const char *home, int *fd)
{
    struct supervisor_lock lock;
    enum claim claim = home_create(home) ? supervisor_claim(home, &lock) : CLAIM_FAILED;

    if (claim != CLAIM_WON)
        return claim;
    char *log = text_format(NULL, "%s/log/supervisor.log", home);
    const char *const arguments[] = {process_self(), "--home", home, "supervise", NULL};
    *fd = home_connect(home, HOME_SUPERVISOR_SOCKET);
    if (process_spawn(&(struct launch){.arguments = arguments,
                                       .log = log,
                                       .fds = {lock.fd, lock.listener},
                                       .fd_count = 2,
                                       .detached = true}) < 0)
        claim = CLAIM_FAILED;
    close(lock.listener);
    close(lock.fd);
    talloc_free(log);
    return claim;
}

static bool taken(int fd, const char *line, int64_t deadline)
{
    int64_t left = deadline - clock_ms();
    char byte;

    return send(fd, line, strlen(line), MSG_NOSIGNAL) > 0 &&
           poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, left > 0 ? (int)left : 0) == 1 &&
           recv(fd, &byte, 1, 0) == 1;
}

/* Gets a supervisor to take the request. *fd is then the connection, or -1 if none runs or is wanted. */
static bool deliver(const char *home, const char *line, const struct request *request, int *fd)
{
    int64_t deadline = clock_ms() + (request->patience_ms > 0 ? request->patience_ms : PATIENCE_MS);
    int started = 0;

    while (clock_ms() < deadline && started < START_LIMIT) {
        enum claim claim = CLAIM_TAKEN;
        *fd = home_connect(home, HOME_SUPERVISOR_SOCKET);
        if (*fd < 0 && errno != EAGAIN) {
            if (errno != ENOENT && errno != ECONNREFUSED)
                return FAIL("cannot reach %s/%s: %s", home, HOME_SUPERVISOR_SOCKET, strerror(errno));
            if (!request->starts_supervisor)
                return true;
            claim = start_supervisor(home, fd);
        }
        if (*fd >= 0 && claim != CLAIM_FAILED && taken(*fd, line, deadline))
            return true;
        if (*fd >= 0)
            close(*fd);
        if (claim == CLAIM_FAILED)
            return false;
        started += claim == CLAIM_WON;
        process_nap();
    }
    return FAIL("the supervisor does not answer; see %s/log/supervisor.log", home);
}

static json_t *receive(TALLOC_CTX *owner, int fd)
{
    struct buffer line = {.owner = owner};

    while (line.size == 0 || line.data[line.size - 1] != '\n') {
        ssize_t size = recv(fd, buffer_reserve(&line, PIECE_SIZE), PIECE_SIZE, 0);
        if (size <= 0)
            return NULL;
        line.size += (size_t)size;
    }
    return json_owned(owner, json_loadb((const char *)line.data, line.size, 0, NULL));
}

static int hang_up(int *fd)
{
    close(*fd);
    return 0;
}

json_t *client_ask(TALLOC_CTX *owner, const char *home, const struct request *request)
{
    const json_t *message =
        json_owned(owner, must(json_pack("{ss ss* ss* sb}", "command", request->command, "name",
                                         request->name, "port", request->port, "tie", request->tie)));
    int *fd = must(talloc(owner, int));

    if (!deliver(home, json_line(owner, message), request, fd))
        return NULL;
    if (*fd < 0)
        return json_owned(owner, json_object());
    talloc_set_destructor(fd, hang_up);
    json_t *answer = receive(owner, *fd);
    if (!request->tie)
        talloc_free(fd);
    if (answer == NULL)
        failure_set("the supervisor died before it had finished; see %s/log/supervisor.log", home);
    else if (json_text(answer, "error") != NULL)
        failure_set("%s", json_text(answer, "error"));
    else
        return answer;
    return NULL;
}

static bool stone_answers(const char *home)
{
    struct stone_facts facts;

    if (stone_probe(home, &facts))
        return true;
    /* A stone that accepts but fails the probe may have another wire version. The login reports that. */
    int fd = home_connect(home, HOME_STONE_SOCKET);
    if (fd >= 0)
        close(fd);
    return fd >= 0;
}

bool client_get_stone(const char *home)
{
    /* The supervisor may report a stone as ready that has just died, or has decided to exit. */
    for (int tries = 0; tries < STONE_TRIES; tries++) {
        TALLOC_CTX *call = must(talloc_new(NULL));
        bool ready =
            client_ask(call, home, &(struct request){.command = "start-stone", .starts_supervisor = true}) !=
            NULL;
        talloc_free(call);
        if (!ready || stone_answers(home))
            return ready;
        for (int naps = 0; naps < 1 << (2 * tries); naps++)
            process_nap();
    }
    return FAIL("the stone does not answer; see %s/log/stone.log", home);
}
