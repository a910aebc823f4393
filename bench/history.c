/*
 * What old views and their history cost everyone else. Usage: history FOLDER. Each figure is a ratio of two
 * measurements in this run, each in a repository that it makes in FOLDER.
 */
#include <gempool.h>
#include <stdio.h>
#include <sys/stat.h>

#include "db/core/clock.h"

enum {
    TAKEN_BEFORE = 100000,
    BATCH = 2000,
    ROUNDS = 10,
    TAKES = 20, /* in a round */
    VALUE_SIZE = 512 << 10,
    HELD_MB = 256,
    LIMIT_MB = 64,
    WATCH_MS = 4000
};

static const char *folder;
static char home[4096];

static void commit(void)
{
    if (!gem_commit())
        gem_raise(GEM_ERROR, "a commit failed");
}

static gem_session *open_home(const char *name, const char *settings)
{
    char path[sizeof home + 16];

    snprintf(home, sizeof home, "%s/%s", folder, name);
    snprintf(path, sizeof path, "%s/stone.conf", home);

    FILE *file = mkdir(home, 0700) == 0 ? fopen(path, "w") : NULL;
    if (file == NULL || fputs(settings, file) < 0 || fclose(file) != 0)
        gem_raise(GEM_ERROR, "cannot write %s", path);
    return gem_login(home);
}

static void take_oldest(gem_object *dict)
{
    gem_cursor *first = gem_scan(dict);

    if (!gem_next(first))
        gem_raise(GEM_ERROR, "the dict is empty");
    gem_remove(dict, gem_cursor_key(first));
}

/* Microseconds to take the oldest entry and commit, after many have been taken: the best of the rounds. */
static double time_takes(const char *name, const char *settings, bool with_old_view)
{
    gem_session *writer = open_home(name, settings);
    gem_object *dict = gem_new_dict();
    int64_t best = INT64_MAX;

    gem_set(gem_root(), "jobs", dict);
    commit();

    gem_session *idle = with_old_view ? gem_login(home) : NULL;
    gem_use(writer);
    for (int key = 0; key < TAKEN_BEFORE + BATCH; key++) {
        gem_set(dict, key, key);
        if (key >= BATCH)
            gem_remove(dict, key - BATCH);
        if ((key + 1) % BATCH == 0)
            commit();
    }
    gem_set_mode(GEM_TRANSACTIONLESS);
    for (int round = 0; round < ROUNDS; round++) {
        gem_session *taker = gem_login(home);
        gem_set_option(GEM_OPTION_ISOLATION, GEM_SERIALIZABLE);

        int64_t began = clock_us();
        for (int i = 0; i < TAKES; i++) {
            take_oldest(dict);
            commit();
        }
        int64_t took = clock_us() - began;
        best = took < best ? took : best;
        gem_logout(taker);
    }
    if (idle != NULL)
        gem_logout(idle);
    gem_logout(writer);
    return (double)best / TAKES;
}

static void abandon_continuation_under_load(void)
{
    static const char value[VALUE_SIZE];

    gem_new_continuation("abandoned");
    commit();
    for (int i = 0; i < (HELD_MB << 20) / VALUE_SIZE; i++) {
        gem_set(gem_root(), "value", gem_bytes(value, sizeof value - (size_t)i));
        commit();
    }
}

static double longest_commit_ms(void)
{
    int64_t longest = 0;

    for (int64_t end = clock_ms() + WATCH_MS; clock_ms() < end;) {
        int64_t began = clock_us();
        gem_set(gem_root(), "small", began);
        commit();

        int64_t took = clock_us() - began;
        longest = took > longest ? took : longest;
    }
    return (double)longest / 1000;
}

static void report(const char *what, double measured, double base)
{
    printf("%-58s %9.1f %9.1f %7.2f\n", what, measured, base, measured / base);
}

static void end_continuation(void)
{
    gem_session *session = open_home("ended", "");

    abandon_continuation_under_load();

    double before = longest_commit_ms();
    gem_roll_back_continuation(gem_find_continuation("abandoned"));
    commit();
    report("longest commit, ms: while history is freed; before", longest_commit_ms(), before);
    gem_logout(session);
}

static void pass_limit(void)
{
    char text[sizeof home + 32];
    struct stat file;

    snprintf(text, sizeof text, "history-limit = %dM\n", LIMIT_MB);

    gem_session *session = open_home("limited", text);
    abandon_continuation_under_load();
    gem_logout(session);
    snprintf(text, sizeof text, "%s/data/history.db", home);
    if (stat(text, &file) != 0)
        gem_raise(GEM_ERROR, "cannot find %s", text);
    report("MB: history.db after four times the limit; history-limit", (double)file.st_size / (1 << 20),
           LIMIT_MB);
}

int main(int count, char **arguments)
{
    if (count != 2) {
        fprintf(stderr, "usage: %s FOLDER\n", arguments[0]);
        return 2;
    }
    folder = arguments[1];
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("\n%-58s %9s %9s %7s\n", "history", "first", "second", "ratio");

    double alone = time_takes("alone", "", false);
    report("take the oldest, us: beside an old view; alone", time_takes("old-view", "", true), alone);
    report("the same, past history-memory", time_takes("spilled", "history-memory = 8M\n", true), alone);
    end_continuation();
    pass_limit();
    return 0;
}
