/* A process is signalled through a pidfd, and only once it is known to be this test's: pids are reused. */
#include "tests/torture/injector.h"

#include <poll.h>
#include <signal.h>
#include <sys/pidfd.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "tests/torture/chance.h"
#include "tests/torture/clients.h"

enum {
    FROZEN_LIMIT = 8,
    LONGEST_FREEZE_MS = 300,
    LONGEST_AGONY_MS = 30
};

enum victim {
    GEM,
    STONE,
    SUPERVISOR,
    VICTIM_COUNT
};

enum chore {
    COLLECT,
    BACKUP,
    RESTART,
    COMPACT,
    VERIFY,
    CHORE_COUNT
};

static const char *const victim_names[VICTIM_COUNT] = {"gem", "stone", "supervisor"};
static const char *const chore_names[CHORE_COUNT] = {"collect", "backup", "restart", "compact", "verify"};

struct injector {
    struct test_home *home;
    const char *server;
    int gems;
    uint64_t chance;

    struct {
        int process; /* a pidfd */
        int64_t until;
    } frozen[FROZEN_LIMIT];
    int frozen_count;

    struct {
        struct test_process process; /* its pid is 0 between runs */
        long started;
        long succeeded;
    } chores[CHORE_COUNT];
    struct backup backing_up;
    struct backup backed_up;

    long kills[VICTIM_COUNT];
    long freezes[VICTIM_COUNT];
};

struct injector *injector_new(struct test_home *home, const char *server, int gems, uint64_t seed)
{
    struct injector *injector = talloc(test_context(), struct injector);

    *injector = (struct injector){.home = home, .server = server, .gems = gems, .chance = seed};
    return injector;
}

/* The gem after the last is the maintenance gem. Returns a pidfd, or -1 if the victim is not running. */
static int find(const struct injector *injector, enum victim victim, int gem)
{
    const struct test_home *home = injector->home;
    pid_t pid = victim != GEM          ? test_home_pid(home, victim_names[victim])
                : gem < injector->gems ? test_gem_pid(home, injector->server, home->first_port + gem)
                                       : test_home_pid(home, test_format("%s-maintenance", injector->server));
    int process = pid > 0 ? pidfd_open(pid, 0) : -1;

    if (process < 0 || (test_process_is_ours(pid) && test_process_alive(pid)))
        return process;
    close(process);
    return -1;
}

static void freeze(struct injector *injector, enum victim victim, int gem)
{
    int64_t until = clock_ms() + (int64_t)below(&injector->chance, LONGEST_FREEZE_MS);
    int process = injector->frozen_count < FROZEN_LIMIT ? find(injector, victim, gem) : -1;

    if (process < 0)
        return;
    injector->freezes[victim] += pidfd_send_signal(process, SIGSTOP, NULL, 0) == 0;
    injector->frozen[injector->frozen_count].process = process;
    injector->frozen[injector->frozen_count++].until = until;
}

static void thaw(struct injector *injector, int64_t now)
{
    for (int i = injector->frozen_count - 1; i >= 0; i--) {
        if (injector->frozen[i].until <= now) {
            pidfd_send_signal(injector->frozen[i].process, SIGCONT, NULL, 0);
            close(injector->frozen[i].process);
            injector->frozen[i] = injector->frozen[--injector->frozen_count];
        }
    }
}

static void slay(struct injector *injector, enum victim victim, int gem)
{
    int process = find(injector, victim, gem);

    if (process < 0)
        return;
    if (pidfd_send_signal(process, SIGKILL, NULL, 0) == 0) {
        injector->kills[victim]++;
        poll(&(struct pollfd){process, POLLIN, 0}, 1, -1);
    }
    close(process);
}

static void remove_backup(struct backup backup)
{
    if (backup.path != NULL)
        test_succeeded(TEST_RUN("rm", "-rf", backup.path), "rm");
}

static void start_chore(struct injector *injector, enum chore chore)
{
    const char *folder = NULL;

    if (injector->chores[chore].process.pid != 0)
        return;
    if (chore == BACKUP) {
        folder = test_format("%s-backup-%ld", injector->home->path, injector->chores[chore].started);
        injector->backing_up = (struct backup){.path = folder, .began = history_now()};
    }
    injector->chores[chore].process = GEMPOOL_SPAWN(injector->home, chore_names[chore], folder);
    injector->chores[chore].started++;
}

/* A command may well fail when its stone is killed. It may not crash, or find damage. */
static void end_chore(struct injector *injector, enum chore chore)
{
    struct test_outcome outcome = test_finish(injector->chores[chore].process);

    injector->chores[chore].process.pid = 0;
    injector->chores[chore].succeeded += outcome.status == 0;
    ck_assert_msg(outcome.status == 0 || (outcome.status == 1 && strstr(outcome.err, "damage") == NULL &&
                                          strstr(outcome.out, "damage") == NULL),
                  "%s: status %d: %.1000s%.1000s", chore_names[chore], outcome.status, outcome.err,
                  outcome.out);
    if (chore != BACKUP)
        return;
    injector->backing_up.ended = history_now();
    remove_backup(outcome.status == 0 ? injector->backed_up : injector->backing_up);
    if (outcome.status == 0)
        injector->backed_up = injector->backing_up;
}

void injector_tend(struct injector *injector)
{
    thaw(injector, clock_ms());
    for (int chore = 0; chore < CHORE_COUNT; chore++) {
        pid_t pid = injector->chores[chore].process.pid;
        if (pid != 0 && !test_process_alive(pid))
            end_chore(injector, chore);
    }
}

/* As an operator would. Nothing may be left frozen, since the new supervisor waits for the old processes. */
static void start_again(struct injector *injector)
{
    thaw(injector, INT64_MAX);
    GEMPOOL_OK(injector->home, "start");
}

void injector_strike(struct injector *injector)
{
    uint64_t *chance = &injector->chance;
    size_t percent = below(chance, 100);
    enum victim victim = percent < 45 ? GEM : percent < 90 ? STONE : SUPERVISOR;
    int gem = (int)below(chance, (size_t)injector->gems + 1);

    if (one_in(chance, 2)) {
        start_chore(injector, (enum chore)below(chance, CHORE_COUNT));
        poll(NULL, 0, (int)below(chance, LONGEST_AGONY_MS));
    }
    if (one_in(chance, 2)) {
        freeze(injector, victim, gem);
        if (one_in(chance, 2))
            return;
        /* While one is frozen, work piles up for the kill to catch half done. */
        poll(NULL, 0, (int)below(chance, LONGEST_AGONY_MS));
        if (victim != SUPERVISOR && one_in(chance, 2))
            victim = victim == GEM ? STONE : GEM;
    }
    slay(injector, victim, gem);
    if (victim != SUPERVISOR)
        return;
    if (one_in(chance, 2)) {
        slay(injector, STONE, 0);
        for (gem = 0; gem <= injector->gems; gem++)
            slay(injector, GEM, gem);
    }
    start_again(injector);
}

long injector_kills(const struct injector *injector)
{
    return injector->kills[GEM] + injector->kills[STONE] + injector->kills[SUPERVISOR];
}

void injector_heal(struct injector *injector)
{
    thaw(injector, INT64_MAX);
    for (int chore = 0; chore < CHORE_COUNT; chore++) {
        if (injector->chores[chore].process.pid != 0)
            end_chore(injector, chore);
    }
    start_again(injector);
    if (injector->backed_up.path == NULL) {
        start_chore(injector, BACKUP);
        end_chore(injector, BACKUP);
    }
}

void injector_confirm(const struct injector *injector)
{
    for (int chore = 0; chore < CHORE_COUNT; chore++) {
        if (chore != BACKUP)
            GEMPOOL_OK(injector->home, chore_names[chore]);
    }
}

struct backup injector_backup(const struct injector *injector)
{
    return injector->backed_up;
}

char *injector_summary(const struct injector *injector)
{
    char *text = test_format("%ld kills:", injector_kills(injector));

    for (int victim = 0; victim < VICTIM_COUNT; victim++)
        text = test_format("%s %s %ld (and %ld freezes)", text, victim_names[victim], injector->kills[victim],
                           injector->freezes[victim]);
    text = test_format("%s\ncommands that succeeded:", text);
    for (int chore = 0; chore < CHORE_COUNT; chore++)
        text = test_format("%s%s %s %ld of %ld", text, chore > 0 ? "," : "", chore_names[chore],
                           injector->chores[chore].succeeded, injector->chores[chore].started);
    return text;
}
