/*
 * gempool-stone: how the stone starts, and when it stops. The supervisor runs it with a control socket.
 *
 *   to the supervisor     ready | error MESSAGE | busy
 *   from the supervisor   release MS   exit after that long with no session; "busy" if there is one
 *                         keep         cancel that
 *
 * `gempool restore` runs `gempool-stone --recover FOLDER SECONDS` on a copy of a backup that is so old.
 */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/cluster/config.h"
#include "db/cluster/member.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/stone/stone.h"

enum {
    ORPHAN_GRACE_MS = 5000,
    RECOVERY_CACHE_SIZE = 64 << 20,
    KEPT = -1
};

struct life {
    struct stone *stone;
    struct member *member; /* in a cluster, instead of stone */
    char **arguments;
    int control;
    struct watch *control_watch;
    char line[64];
    size_t line_size;
    int64_t release_ms;
    struct timer *idle;
    struct timer *grace;
    bool owes_answer; /* a release is answered after one more turn */
    bool orphaned;
    bool stopping;
};

static size_t sessions_of(const struct life *life)
{
    return life->stone != NULL ? life->stone->sessions : member_sessions(life->member);
}

static void stop(void *data)
{
    ((struct life *)data)->stopping = true;
}

static void on_signal(void *data, int number)
{
    if (number == LOG_REOPEN_SIGNAL)
        log_reopen();
    else
        stop(data);
}

static void on_idle(void *data)
{
    struct life *life = data;

    life->stopping |= sessions_of(life) == 0;
}

static void obey(struct life *life, const char *line)
{
    static const char release[] = "release ";

    timer_stop(life->idle);
    life->release_ms = KEPT;
    if (strncmp(line, release, strlen(release)) == 0) {
        life->release_ms = strtol(line + strlen(release), NULL, 10);
        life->owes_answer = true;
    }
}

static void on_control(void *data, uint32_t events)
{
    struct life *life = data;
    char bytes[64];
    ssize_t size = read(life->control, bytes, sizeof bytes);

    (void)events;
    if (size == 0 || (size < 0 && errno != EINTR && errno != EAGAIN)) {
        log_warning("the supervisor has gone: stopping after the gems");
        TALLOC_FREE(life->control_watch);
        life->orphaned = true;
        timer_start(life->grace, ORPHAN_GRACE_MS);
    }
    for (ssize_t i = 0; i < size; i++) {
        if (bytes[i] == '\n') {
            life->line[life->line_size] = '\0';
            life->line_size = 0;
            obey(life, life->line);
        } else if (life->line_size < sizeof life->line - 1) {
            life->line[life->line_size++] = bytes[i];
        }
    }
}

static bool has_gems(const struct life *life)
{
    const struct client *client;

    if (life->stone == NULL)
        return sessions_of(life) > 0;
    TAILQ_FOREACH (client, &life->stone->clients, link) {
        if (client->pipelined)
            return true;
    }
    return false;
}

static void take_turn(const struct life *life, bool hurry)
{
    if (life->stone == NULL)
        member_turn(life->member, hurry);
    else
        stone_turn(life->stone, hurry);
}

static void serve(struct life *life)
{
    while (!life->stopping && !(life->orphaned && !has_gems(life))) {
        bool answer_now = life->owes_answer;
        /* Gems that have just exited may not have been noticed yet. */
        take_turn(life, answer_now);
        if (answer_now) {
            life->owes_answer = false;
            if (sessions_of(life) > 0 && life->release_ms != KEPT)
                dprintf(life->control, "busy\n");
        }
        if (life->release_ms == KEPT || sessions_of(life) > 0)
            timer_stop(life->idle);
        else if (!timer_running(life->idle))
            timer_start(life->idle, life->release_ms);
    }
}

/* It is given every number in stone.conf, as --NAME=VALUE, and passes over those that are not for it. */
static bool read_options(int count, char **arguments, struct stone_options *options, int *control)
{
    uint64_t control_fd = 0;
    const struct {
        const char *name;
        uint64_t *number;
        const char **text;
    } table[] = {{"home", .text = &options->home},
                 {"log-archive", .text = &options->store.archive},
                 {"control-fd", .number = &control_fd},
                 {"store-cache-size", .number = &options->store.cache_size},
                 {"page-cache-size", .number = &options->page_cache_size},
                 {"disk-reserve", .number = &options->disk_reserve},
                 {"history-memory", .number = &options->history_memory},
                 {"history-limit", .number = &options->history_limit},
                 {"backlog-threshold", .number = &options->backlog_threshold},
                 {"backlog-timeout", .number = (uint64_t *)&options->backlog_timeout_ms},
                 {"retention", .number = (uint64_t *)&options->retention_ms},
                 {"retention-limit", .number = &options->retention_limit},
                 {"continuation-lifetime", .number = (uint64_t *)&options->continuation_lifetime_ms},
                 {"continuation-history", .number = &options->continuation_history}};
    struct option known[sizeof table / sizeof *table + 1] = {0};

    for (size_t i = 0; i < sizeof table / sizeof *table; i++)
        known[i] = (struct option){table[i].name, required_argument, NULL, 0};
    opterr = 0;
    for (int found, i; (found = getopt_long(count, arguments, "", known, &i)) != -1;) {
        if (found == 0 && table[i].text != NULL)
            *table[i].text = optarg[0] != '\0' ? optarg : NULL;
        else if (found == 0)
            *table[i].number = strtoull(optarg, NULL, 10);
    }
    *control = (int)control_fd;
    return options->home != NULL && *control > 0 && options->store.cache_size > 0;
}

/* Berkeley DB leaks when its recovery fails, so exit without running the leak checker. */
static _Noreturn void give_up(void)
{
    _exit(EXIT_FAILURE);
}

static int run(TALLOC_CTX *process, struct loop *loop, const struct stone_options *options, struct life *life)
{
    sigset_t signals;
    char *error;

    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, LOG_REOPEN_SIGNAL);
    loop_signals(process, loop, &signals, on_signal, life);
    gauges_publish(process, loop);

    if (cluster_has(options->home, CLUSTER_KEY))
        life->member = member_open(process, loop, options, life->arguments, &error);
    else
        life->stone = stone_open(process, loop, options, &error);
    if (life->stone == NULL && life->member == NULL) {
        log_error("%s", error);
        dprintf(life->control, "error %s\n", error);
        give_up();
    }
    life->idle = loop_timer(process, loop, on_idle, life);
    life->grace = loop_timer(process, loop, stop, life);
    life->control_watch = loop_watch(process, loop, life->control, EPOLLIN, on_control, life);
    if (life->stone != NULL)
        log_info("the stone is ready: epoch %" PRIu64 ", commit %" PRIu64, life->stone->repository->epoch,
                 life->stone->newest);
    dprintf(life->control, "ready\n");

    serve(life);
    if (life->stone == NULL)
        member_exit(life->member);
    log_info("the stone is stopping at commit %" PRIu64, life->stone->newest);
    TALLOC_FREE(life->control_watch);
    TALLOC_FREE(life->idle);
    stone_close(life->stone);
    return EXIT_SUCCESS;
}

/* The seal then names the last commit. Without an age, the folder has only meta.db and the log. */
static int recover(const char *folder, const char *age)
{
    const struct store_options options = {
        .cache_size = RECOVERY_CACHE_SIZE, .restoring = true, .only_meta = age == NULL};
    TALLOC_CTX *process = must(talloc_named_const(NULL, 0, "process"));
    char *error;
    struct repository *repository = repository_open(process, folder, &options, &error);

    if (repository == NULL) {
        log_error("%s", error);
        give_up();
    }
    if (age != NULL)
        repository_skip_ids(repository, strtoull(age, NULL, 10));
    talloc_free(process);
    return EXIT_SUCCESS;
}

int main(int count, char **arguments)
{
    struct stone_options options = {0};
    struct life life = {.arguments = arguments, .release_ms = KEPT};

    if (count == 4 && strcmp(arguments[1], "--recover") == 0)
        return recover(arguments[2], arguments[3]);
    if (count == 3 && strcmp(arguments[1], "--replay") == 0)
        return recover(arguments[2], NULL);
    if (!read_options(count, arguments, &options, &life.control)) {
        fputs("gempool-stone is started by gempool, whenever it is needed\n", stderr);
        return 2;
    }
    /* A master that has stepped down comes here again, with Berkeley DB's sockets still open. */
    if (cluster_has(options.home, CLUSTER_KEY))
        closefrom(life.control + 1);
    signal(SIGPIPE, SIG_IGN);
    /* A file size limit should look like a full disk, with a message, and not like a crash. */
    signal(SIGXFSZ, SIG_IGN);
    loop_allow_many_descriptors();

    struct loop *loop = loop_new(NULL);
    TALLOC_CTX *process = must(talloc_named_const(NULL, 0, "process"));
    int status = run(process, loop, &options, &life);
    talloc_free(process);
    talloc_free(loop);
    return status;
}
