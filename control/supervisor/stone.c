/* Starts, replaces and releases the stone. */
#include "control/supervisor/stone.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/config/registry.h"
#include "control/supervisor/log_entries.h"
#include "control/supervisor/pidfile.h"
#include "db/core/log.h"

enum {
    /* Recovery cannot be hurried, and killing it would only start it over. */
    START_TIMEOUT_MS = 3600 * 1000,
    STOP_TIMEOUT_MS = 60 * 1000
};

static int end_stone(struct stone *stone)
{
    json_decref(stone->configuration);
    json_decref(stone->started_with);
    return 0;
}

struct stone *stone_new(struct supervisor *supervisor)
{
    struct stone *stone = must(talloc_zero(supervisor, struct stone));

    stone->supervisor = supervisor;
    talloc_set_destructor(stone, end_stone);
    return stone;
}

/* Changes when the file is rebuilt or reinstalled. */
static json_t *stamp_of(const char *program)
{
    struct stat status = {0};

    stat(program, &status);
    return json_pack("[IIII]", (json_int_t)status.st_ino, (json_int_t)status.st_size,
                     (json_int_t)status.st_mtim.tv_sec, (json_int_t)status.st_mtim.tv_nsec);
}

bool stone_configure(struct stone *stone)
{
    TALLOC_CTX *call = must(talloc_new(stone));
    json_t *settings = registry_stone(call, stone->supervisor->home);
    const char *program = settings != NULL ? process_find(call, "gempool-stone") : NULL;

    if (program != NULL) {
        json_decref(stone->configuration);
        stone->configuration = json_incref(settings);
        json_object_set_new(settings, "program", json_string_nocheck(program));
        json_object_set_new(settings, "stamp", stamp_of(program));
    }
    talloc_free(call);
    return program != NULL;
}

static void terminate(struct stone *stone)
{
    if (stone->child != NULL && stone->child->kill_at == 0) {
        stone->child->kill_at = stone->supervisor->now + STOP_TIMEOUT_MS;
        child_signal(stone->child, SIGTERM);
    }
}

void stone_renew(struct stone *stone)
{
    if (stone->child != NULL && !json_equal(stone->configuration, stone->started_with)) {
        log_info("replacing the stone, whose program or settings have changed");
        terminate(stone);
    }
}

void stone_release(struct stone *stone)
{
    int64_t left = stone->held_until - stone->supervisor->now;
    char line[64];

    if (stone_ready(stone)) {
        snprintf(line, sizeof line, "release %" PRId64 "\n", left > 0 ? left : 0);
        child_tell(stone->child, line);
        stone->released = true;
    }
}

bool stone_ready(const struct stone *stone)
{
    return stone->child != NULL && stone->announced && !stone->child->ended && stone->child->kill_at == 0;
}

bool stone_gone(const struct stone *stone)
{
    return stone->child == NULL && !stone->crashed;
}

static void count_failure(struct stone *stone, const char *cause)
{
    talloc_free(stone->cause);
    stone->cause = text_format(stone, "the stone cannot start: %s", cause);
    stone->failures++;
    stone->crashed = false;
    log_error("%s", stone->cause);
    backoff_count(&stone->backoff, NULL, stone->supervisor->now);
}

static const char *const *arguments_of(TALLOC_CTX *owner, const char *home, json_t *settings)
{
    const char **arguments = must(talloc_zero_array(owner, const char *, json_object_size(settings) + 4));
    const char *archive = json_text(settings, "log-archive");
    size_t count = 0;
    const char *name;
    const json_t *value;

    arguments[count++] = json_text(settings, "program");
    arguments[count++] = "--home";
    arguments[count++] = home;
    arguments[count++] = text_format(owner, "--control-fd=%d", FIRST_PASSED_FD);
    if (archive[0] != '\0')
        arguments[count++] = text_format(owner, "--log-archive=%s", path_absolute(owner, home, archive));
    json_object_foreach (settings, name, value) {
        if (json_is_integer(value))
            arguments[count++] = text_format(owner, "--%s=%" PRId64, name, json_number(settings, name));
    }
    return arguments;
}

static void start(struct stone *stone)
{
    struct child *child = child_new(stone, stone->supervisor, "stone");

    if (child != NULL &&
        !child_start(child, &(struct launch){.arguments = arguments_of(child, stone->supervisor->home,
                                                                       stone->configuration),
                                             .fds = {child->process_end},
                                             .fd_count = 1}))
        TALLOC_FREE(child);
    if (child == NULL)
        count_failure(stone, failure());
    json_decref(stone->started_with);
    stone->started_with = json_incref(stone->configuration);
    stone->child = child;
    stone->announced = stone->released = stone->crashed = false;
    supervisor_again(stone->supervisor);
}

static void handle_exit(struct stone *stone)
{
    struct child *child = stone->child;

    pidfile_remove(stone->supervisor->home, "stone", child->pid);
    if (child->kill_at != 0 || (child->ready && child->status == 0)) {
        log_info("the stone %s", process_ending(child, child->status));
    } else if (child->ready) {
        log_error("the stone died: %s", child_cause(child, child));
        backoff_count(&stone->backoff, child, stone->supervisor->now);
        stone->crashed = true;
    } else {
        count_failure(stone, child_cause(child, child));
    }
    if (child->status != 0 && (child->ready || child->kill_at == 0))
        log_entries_add_death(child, "stone");
    TALLOC_FREE(stone->child);
    supervisor_again(stone->supervisor);
}

static void announce(struct stone *stone)
{
    struct supervisor *supervisor = stone->supervisor;

    stone->announced = true;
    if (!pidfile_write(supervisor->home, &(struct running){.label = "stone", .pid = stone->child->pid}))
        log_error("%s", failure());
    log_info("the stone is ready, as process %d", (int)stone->child->pid);
    supervisor_again(supervisor);
}

void stone_advance(struct stone *stone, bool needed)
{
    struct supervisor *supervisor = stone->supervisor;

    needed |= stone->stays;
    if (stone->child != NULL && stone->child->ended)
        handle_exit(stone);
    if (supervisor->closing && !needed) {
        stone->crashed = false;
        terminate(stone);
    }
    if (stone->child == NULL) {
        if ((needed || stone->crashed) && stone->configuration != NULL &&
            supervisor_due(supervisor, stone->backoff.until))
            start(stone);
        return;
    }
    child_enforce(stone->child, START_TIMEOUT_MS);
    if (stone->child->ready && !stone->announced) {
        announce(stone);
        /* The sessions of a stone that crashed need time to come back. */
        if (!needed)
            stone->held_until = supervisor->now + STONE_LINGER_MS;
    }
    if (needed && stone->released) {
        child_tell(stone->child, "keep\n");
        supervisor_again(supervisor);
        stone->released = false;
    } else if (!needed && !stone->released) {
        stone_release(stone);
    }
}
