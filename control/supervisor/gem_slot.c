/* Starts a gem in each slot, replaces it when it dies or asks to be recycled, and stops it. */
#include "control/supervisor/gem_slot.h"

#include <fcntl.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/config/settings.h"
#include "control/supervisor/log_entries.h"
#include "control/supervisor/pidfile.h"
#include "control/supervisor/stone.h"
#include "db/core/log.h"

static void close_listener(struct gem_slot *slot)
{
    if (slot->listener >= 0)
        close(slot->listener);
    slot->listener = -1;
}

static int end_slot(struct gem_slot *slot)
{
    TAILQ_REMOVE(&slot->supervisor->slots, slot, link);
    close_listener(slot);
    if (--slot->deployment->users == 0)
        talloc_free(slot->deployment);
    return 0;
}

struct gem_slot *gem_slot_new(struct supervisor *supervisor, struct deployment *deployment, const char *port,
                              int listener)
{
    struct gem_slot *slot = must(talloc_zero(supervisor, struct gem_slot));

    slot->supervisor = supervisor;
    slot->deployment = talloc_steal(supervisor, deployment);
    slot->name = deployment->name;
    slot->port = text_copy(slot, port);
    slot->label = text_format(slot, "%s-%s", deployment->name, port);
    slot->listener = listener;
    deployment->users++;
    TAILQ_INSERT_TAIL(&supervisor->slots, slot, link);
    talloc_set_destructor(slot, end_slot);
    return slot;
}

static void set_cause(struct gem_slot *slot, const char *cause)
{
    talloc_free(slot->cause);
    slot->cause = text_format(slot, "gem %s cannot start: %s", slot->label, cause);
    log_error("%s", slot->cause);
}

void gem_slot_start_gem(struct gem_slot *slot)
{
    struct child *gem = child_new(slot, slot->supervisor, slot->label);
    struct launch *launch =
        gem != NULL ? deployment_launch(gem, slot->deployment, slot->port, slot->listener, gem->process_end)
                    : NULL;

    if (launch != NULL && child_start(gem, launch)) {
        talloc_free(launch);
        slot->gem = gem;
        slot->announced = false;
    } else {
        talloc_free(gem);
        set_cause(slot, failure());
        backoff_count(&slot->backoff, NULL, slot->supervisor->now);
    }
    supervisor_again(slot->supervisor);
}

bool gem_slot_ready(const struct gem_slot *slot)
{
    return slot->gem != NULL && slot->gem->ready && !slot->gem->ended;
}

static void announce(struct gem_slot *slot)
{
    const struct running gem = {.label = slot->label,
                                .name = slot->name,
                                .port = slot->port,
                                .pid = slot->gem->pid,
                                .stop_timeout = json_number(slot->deployment->settings, "stop-timeout")};

    slot->announced = true;
    TALLOC_FREE(slot->cause);
    if (!pidfile_write(slot->supervisor->home, &gem))
        log_error("%s", failure());
    log_info("gem %s is ready, as process %d", slot->label, (int)gem.pid);
    supervisor_again(slot->supervisor);
}

void gem_slot_promote(struct gem_slot *slot)
{
    slot->state = SLOT_SERVING;
    announce(slot);
}

static void stop_within(struct gem_slot *slot, int signal_number, int64_t extra_ms)
{
    slot->state = SLOT_LEAVING;
    slot->leave_signal = signal_number;
    close_listener(slot);
    if (slot->gem != NULL && slot->gem->kill_at == 0)
        slot->gem->kill_at =
            slot->supervisor->now + json_number(slot->deployment->settings, "stop-timeout") + extra_ms;
    supervisor_again(slot->supervisor);
}

void gem_slot_stop(struct gem_slot *slot, int signal_number)
{
    stop_within(slot, signal_number, 0);
}

void gem_slots_cap_stop_time(struct supervisor *supervisor, const char *name, const char *port)
{
    struct gem_slot *slot;

    TAILQ_FOREACH (slot, &supervisor->slots, link) {
        int64_t latest = supervisor->now + json_number(slot->deployment->settings, "stop-timeout");
        if (gem_slot_matches(slot, name, port) && slot->gem != NULL && slot->gem->kill_at > latest &&
            slot->gem->kill_at != INT64_MAX) {
            slot->gem->kill_at = latest;
            supervisor_again(supervisor);
        }
    }
}

bool gem_slot_matches(const struct gem_slot *slot, const char *name, const char *port)
{
    return (name == NULL || text_equal(slot->name, name)) && (port == NULL || text_equal(slot->port, port));
}

struct gem_slot *gem_slot_find(const struct supervisor *supervisor, const char *name, const char *port,
                               enum gem_slot_state state)
{
    struct gem_slot *slot;

    TAILQ_FOREACH (slot, &supervisor->slots, link) {
        if (slot->state == state && gem_slot_matches(slot, name, port))
            return slot;
    }
    return NULL;
}

static void handle_exit(struct gem_slot *slot)
{
    struct child *gem = slot->gem;

    if (slot->announced)
        pidfile_remove(slot->supervisor->home, slot->label, gem->pid);
    if (slot->state == SLOT_LEAVING)
        log_info("gem %s, process %d, %s", slot->label, (int)gem->pid, process_ending(gem, gem->status));
    else if (slot->state == SLOT_CANDIDATE || !gem->ready)
        set_cause(slot, child_cause(gem, gem));
    else
        log_error("gem %s, process %d, died: %s", slot->label, (int)gem->pid, child_cause(gem, gem));
    if (slot->state != SLOT_LEAVING || (gem->status != 0 && gem->ready))
        log_entries_add_death(gem, slot->label);
    backoff_count(&slot->backoff, gem, slot->supervisor->now);
    TALLOC_FREE(slot->gem);
    supervisor_again(slot->supervisor);
}

/* The port stays open throughout, so connections that the old gem no longer takes wait for the new one. */
static void renew(struct gem_slot *slot)
{
    int listener = slot->listener >= 0 ? fcntl(slot->listener, F_DUPFD_CLOEXEC, 0) : -1;

    if (slot->listener >= 0 && listener < 0)
        return;

    struct gem_slot *next = gem_slot_new(slot->supervisor, slot->deployment, slot->port, listener);
    next->state = SLOT_SERVING;
    next->replacements = slot->replacements;
    log_info("gem %s, process %d, has asked to be replaced", slot->label, (int)slot->gem->pid);
    log_entries_add_recycling(slot->gem, slot->label);

    /* No command waits for a recycled gem, so it gets time to finish its longest request too. */
    stop_within(slot, SIGQUIT, settings_longest_timeout(slot->deployment->settings));
}

/*
 * Marks the gems that started before a migration which this slot's gem has run or seen. A gem with no
 * requests would not find out by itself that it is outdated.
 */
static void mark_older_gems(const struct gem_slot *slot)
{
    const char *application = json_text(slot->deployment->settings, "application");
    struct gem_slot *other;

    TAILQ_FOREACH (other, &slot->supervisor->slots, link) {
        if (gem_slot_ready(other) && other->gem->migrated_at < slot->gem->migrated_at &&
            text_equal(json_text(other->deployment->settings, "application"), application))
            other->gem->outdated = true;
    }
}

static void advance(struct gem_slot *slot)
{
    struct supervisor *supervisor = slot->supervisor;

    if (slot->gem != NULL && slot->state == SLOT_CANDIDATE)
        mark_older_gems(slot);
    if (slot->gem != NULL && slot->gem->ended)
        handle_exit(slot);
    if (slot->gem != NULL) {
        slot->deployment->has_served |= slot->gem->ready;
        child_enforce(slot->gem, json_number(slot->deployment->settings, "start-timeout"));
        if (slot->state == SLOT_SERVING && slot->gem->ready && !slot->announced)
            announce(slot);
        if (slot->state == SLOT_SERVING && slot->gem->ready && slot->gem->retiring)
            renew(slot);
        /* A gem installs its handler for SIGQUIT as it starts. Before that, the signal dumps core. */
        if (slot->leave_signal != 0 && (slot->leave_signal != SIGQUIT || slot->gem->ready)) {
            child_signal(slot->gem, slot->leave_signal);
            slot->leave_signal = 0;
        }
    } else if (slot->state == SLOT_LEAVING) {
        talloc_free(slot);
        supervisor_again(supervisor);
    } else if (slot->state == SLOT_SERVING && stone_ready(supervisor->stone) &&
               supervisor_due(supervisor, slot->backoff.until)) {
        slot->replacements++;
        gem_slot_start_gem(slot);
    }
}

void gem_slots_advance(struct supervisor *supervisor)
{
    struct gem_slot *slot;
    struct gem_slot *next;

    TAILQ_FOREACH_SAFE (slot, &supervisor->slots, link, next) {
        advance(slot);
    }
}

json_t *gem_slots_describe(const struct supervisor *supervisor)
{
    json_t *gems = json_array();
    const struct gem_slot *slot;

    TAILQ_FOREACH (slot, &supervisor->slots, link) {
        const char *state = slot->state == SLOT_LEAVING ? "stopping" : "starting";
        const char *error = slot->cause;
        if (slot->state == SLOT_SERVING && gem_slot_ready(slot) && slot->gem->outdated) {
            state = "outdated";
            error = "its code lacks a migration that the data has had, so it runs nothing: restart it";
        } else if (slot->state == SLOT_SERVING && gem_slot_ready(slot)) {
            state = "running";
        } else if (slot->state == SLOT_SERVING && slot->cause != NULL) {
            state = "failing";
        }
        json_array_append_new(gems,
                              json_pack("{ss ss ss si si ss*}", "name", slot->name, "port", slot->port,
                                        "state", state, "pid", slot->gem != NULL ? (int)slot->gem->pid : 0,
                                        "replacements", (int)slot->replacements, "error", error));
    }
    return gems;
}
