/* A member's life: joining, following a master, being elected, and stepping down or being removed. */
#include "db/cluster/member.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/cluster/proxy.h"
#include "db/core/log.h"
#include "db/store/disk.h"
#include "db/store/replication.h"

enum {
    FOLLOW_MS = 100,
    FIRST_LOOK_MS = 2000, /* at most, for the roster to hear from a master */
    JOIN_AGAIN_MS = 1000
};

struct member {
    struct loop *loop;
    struct stone_options options;
    struct cluster_config config;
    struct replication_options replication;
    struct member_status status;
    struct proxy *proxy;
    int stone_pipe[2];
    struct timer *timer;
    int64_t opened_at;
    bool started;        /* replication has started */
    bool waiting;        /* a failure to start it has been logged */
    struct stone *stone; /* once it is master */
};

static char **own_arguments;
static atomic_bool exiting;

/* The process keeps its id and its control socket, so the supervisor has nothing to do. */
static _Noreturn void start_afresh(void)
{
    execv("/proc/self/exe", own_arguments);
    log_fatal("cannot start afresh: %s", strerror(errno));
}

static void step_down(const char *why)
{
    static pthread_mutex_t once = PTHREAD_MUTEX_INITIALIZER;

    pthread_mutex_lock(&once);
    log_warning("%s: %s",
                replication_status().elected ? "the master is stepping down"
                                             : "this replica is starting afresh",
                why);
    if (exiting)
        _exit(EXIT_SUCCESS);
    start_afresh();
}

static bool data_has(const struct member *member, const char *file)
{
    char *path = must(talloc_asprintf(NULL, "%s/data/%s", member->options.home, file));
    bool has = access(path, F_OK) == 0;

    talloc_free(path);
    return has;
}

static _Noreturn void retire(const struct member *member)
{
    log_warning("this member has been removed from the cluster, and from now on only runs gems");
    if (!cluster_write(member->options.home, CLUSTER_SELF, NULL))
        log_fatal("cannot remove cluster/" CLUSTER_SELF ": %s", strerror(errno));
    start_afresh();
}

/*
 * Moves a removed member's copy away. It gets no more commits, so a backup must not take it for the
 * repository.
 */
static char *set_copy_aside(struct member *member)
{
    const char *data = must(talloc_asprintf(member, "%s/data", member->options.home));
    const char *aside = must(talloc_asprintf(member, "%s.removed-%" PRId64, data, clock_wall_ms() / 1000));

    if (rename(data, aside) != 0 || mkdir(data, 0700) != 0)
        return must(talloc_asprintf(member, "cannot move %s away: %s", data, strerror(errno)));
    log_info("its copy of the repository is in %s, which may be deleted", aside);
    return NULL;
}

static bool start_replication(struct member *member)
{
    json_t *members = cluster_members(member->options.home);
    struct address helpers[MEMBER_LIMIT];
    size_t count = 0;

    for (size_t i = 0; i < json_array_size(members) && count < MEMBER_LIMIT; i++)
        count +=
            address_parse(&helpers[count], json_text_or_empty(json_array_get(members, i), "replication")) &&
            strcmp(helpers[count].text, member->config.replication.text) != 0;
    json_decref(members);
    return replication_start(member->options.repository->store, helpers, count);
}

static void lead(struct member *member)
{
    struct repository *repository = member->options.repository;

    log_info("this member has been elected master");
    if (member->replication.founds && !cluster_write(member->options.home, CLUSTER_FOUNDING, NULL))
        log_fatal("cannot remove cluster/" CLUSTER_FOUNDING ": %s", strerror(errno));

    char *error = repository_lead(repository);
    if (error != NULL || (member->stone = stone_open(member, member->loop, &member->options, &error)) == NULL)
        log_fatal("%s", error);
    log_info("the stone is ready: epoch %" PRIu64 ", commit %" PRIu64, repository->epoch,
             member->stone->newest);
    member->stone->numbers->lease = replication_lease();
    member->status.epoch = repository->epoch;
    member->status.commit = member->stone->durable;
    member->status.leads = true;
}

static void follow(void *data)
{
    struct member *member = data;

    /*
     * Hear from the master first: Berkeley DB would let a member that was removed while it was down join
     * again.
     */
    if (!member->status.informed && !member->replication.founds &&
        clock_ms() - member->opened_at < FIRST_LOOK_MS) {
        timer_start(member->timer, FOLLOW_MS);
        return;
    }
    if (!member->started && member->status.mixed) {
        timer_start(member->timer, FOLLOW_MS);
        return;
    }
    if (!member->started && member->status.unlisted && data_has(member, FILE_GROUP))
        retire(member);
    if (!member->started && !(member->started = start_replication(member))) {
        if (!member->waiting)
            log_warning("cannot join the group yet: no master answers at its replication address");
        member->waiting = true;
        timer_start(member->timer, JOIN_AGAIN_MS);
    } else if (!replication_status().elected) {
        uint64_t newest = repository_follow(member->options.repository, member->status.acknowledged);
        if (newest != 0)
            member->status.commit = newest;
        timer_start(member->timer, FOLLOW_MS);
    }
}

static void on_bell(void *data, uint32_t events)
{
    struct member *member = data;
    eventfd_t count;

    (void)events;
    eventfd_read(member->replication.change_fd, &count);

    struct group_status membership = replication_status();
    if (membership.removed)
        retire(member);
    if (membership.elected && member->stone == NULL)
        lead(member);
    if (member->stone != NULL) {
        member->stone->numbers->lease = replication_lease();
        member->stone->unblocked = true;
    }
}

static void on_stone_message(void *data, uint32_t events)
{
    struct member *member = data;
    struct stone_message message;

    (void)events;
    while (read(member->stone_pipe[0], &message, sizeof message) == sizeof message) {
        if (message.kind == STONE_MESSAGE_REMOVE_MEMBER && member->started) {
            replication_remove(member->options.repository->store, &message.address);
        } else if (message.kind == STONE_MESSAGE_LOCAL_SESSION) {
            clients_add(member->stone, message.fd);
        } else if (message.kind == STONE_MESSAGE_REMOTE_SESSION) {
            struct client *client = clients_add(member->stone, message.fd);
            client->pid = message.pid;
            client->host = must(talloc_strdup(client, message.address.host));
        }
    }
}

static char *open_copy(struct member *member)
{
    const struct cluster_config *config = &member->config;
    char *error = NULL;

    /* An election may undo the end of the log, which the archive would already have. */
    if (member->options.store.archive != NULL)
        return must(
            talloc_strdup(member, "a member of a cluster cannot have a log-archive: unset it in stone.conf"));
    member->replication = (struct replication_options){.self = config->replication,
                                                       .founds = cluster_has(config->home, CLUSTER_FOUNDING),
                                                       .lease_ms = config->lease_ms,
                                                       .change_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
                                                       .step_down = step_down};
    member->options.store.replication = &member->replication;
    member->options.repository = repository_open(
        member, must(talloc_asprintf(member, "%s/data", config->home)), &member->options.store, &error);
    if (member->options.repository == NULL)
        return error;

    /* Berkeley DB would take a place in the group first, and only then find that it cannot listen. */
    int trial = address_listen(&config->replication);
    if (trial < 0)
        return must(
            talloc_asprintf(member, "cannot listen on %s: %s", config->replication.text, strerror(errno)));
    close(trial);
    loop_watch(member, member->loop, member->replication.change_fd, EPOLLIN, on_bell, member);
    member->timer = loop_timer(member, member->loop, follow, member);
    member->opened_at = clock_ms();
    timer_start(member->timer, 0);
    return NULL;
}

struct member *member_open(TALLOC_CTX *owner, struct loop *loop, const struct stone_options *options,
                           char **arguments, char **error)
{
    struct member *member = must(talloc_zero(owner, struct member));

    own_arguments = arguments;
    /* After an exec of /proc/self/exe, the process would be named "exe". */
    prctl(PR_SET_NAME, "gempool-stone");
    member->loop = loop;
    member->options = *options;
    if (pipe2(member->stone_pipe, O_CLOEXEC | O_NONBLOCK) != 0)
        log_fatal("cannot make a pipe: %s", strerror(errno));
    loop_watch(member, loop, member->stone_pipe[0], EPOLLIN, on_stone_message, member);

    *error = cluster_read(member, options->home, &member->config);
    if (*error == NULL && member->config.is_member)
        *error = open_copy(member);
    else if (*error == NULL && data_has(member, FILE_MEMBER))
        *error = set_copy_aside(member);
    if (*error == NULL)
        member->proxy = proxy_new(member, &member->config, &member->status, member->stone_pipe[1],
                                  options->page_cache_size, error);
    if (*error != NULL)
        return NULL;
    if (member->config.is_member)
        log_info("the stone is a member of a cluster, at %s", member->config.known_as.text);
    else
        log_info("the stone passes this home's sessions on to the master of a cluster");
    return member;
}

void member_turn(struct member *member, bool hurry)
{
    if (member->stone == NULL) {
        loop_once(member->loop, hurry ? 0 : -1);
        return;
    }
    stone_turn(member->stone, hurry);
    atomic_store_explicit(&member->status.commit, member->stone->durable, memory_order_relaxed);
}

size_t member_sessions(const struct member *member)
{
    size_t count = (size_t)member->status.proxied_sessions;
    const struct client *client;

    if (member->stone != NULL) {
        TAILQ_FOREACH (client, &member->stone->clients, link)
            count += client->host == NULL;
    }
    return count;
}

void member_exit(struct member *member)
{
    log_info("the stone is stopping at commit %" PRIu64, (uint64_t)member->status.commit);
    exiting = true;
    TALLOC_FREE(member->proxy);
    /* Closing the stone turns the loop, which must bring it no new sessions. */
    on_stone_message(member, 0);
    if (member->stone != NULL)
        stone_close(member->stone);
    if (member->config.is_member)
        replication_finish(member->options.repository->store);
    _exit(EXIT_SUCCESS);
}
