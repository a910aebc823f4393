/*
 * The page cache over ordinary records. Usage: cache FOLDER. It stores a forum's posts in a repository that
 * it makes in FOLDER, times warm reads, and counts the misses after a commit, a restart and a scan.
 */
#include <gempool.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"

enum {
    POSTS = 200000,
    BODY_SIZE = 400, /* with the other slots, a post has about 450 bytes */
    TAGS = 50,
    BATCH = 1000,
    LISTED = 20,
    READS = 100000,
    ROUNDS = 3,
    WORKING_SET = POSTS / 50
};

static char home[4096];
static gem_object *posts;
static gem_object *by_tag;
static uint64_t seed = 1;

static void require(bool condition, const char *complaint)
{
    if (!condition)
        gem_raise(GEM_ERROR, "%s", complaint);
}

static int64_t below(int64_t limit)
{
    seed = seed * 6364136223846793005U + 1442695040888963407U;
    return (int64_t)(seed >> 33) % limit;
}

static FILE *open_in_home(const char *name, const char *mode)
{
    char path[sizeof home + 32];

    snprintf(path, sizeof path, "%s/%s", home, name);

    FILE *file = fopen(path, mode);
    require(file != NULL, "cannot open a file of the home");
    return file;
}

static pid_t stone_pid(void)
{
    FILE *file = open_in_home("run/stone.pid", "r");
    char text[32] = "";

    require(fgets(text, sizeof text, file) != NULL, "the stone has no pid");
    fclose(file);
    return (pid_t)strtol(text, NULL, 10);
}

static const struct gauges *stone_gauges(void)
{
    static struct gauges copy;

    require(gauges_read(stone_pid(), &copy), "the stone has no figures");
    return &copy;
}

static int64_t round_trips(void)
{
    const struct gauges *figures = stone_gauges();

    return figures->cache_misses + figures->fetches;
}

/* The stone reads its settings when it starts, and stops soon after its last session. */
static gem_session *restart(gem_session *session, const char *settings)
{
    pid_t stone = stone_pid();
    FILE *file = open_in_home("stone.conf", "w");

    require(fputs(settings, file) >= 0 && fclose(file) == 0, "cannot write stone.conf");
    gem_logout(session);
    kill(stone, SIGTERM);
    while (kill(stone, 0) == 0)
        nanosleep(&(struct timespec){.tv_nsec = 10000000}, NULL);
    return gem_login(home);
}

static void load(void)
{
    posts = gem_new_dict();
    gem_set(gem_root(), "posts", posts);
    by_tag = gem_new_index(posts, "by tag", "tag, id");
    for (int id = 0; id < POSTS; id++) {
        gem_object *post = gem_new_object("Post");
        gem_set(post, "id", id);
        gem_set(post, "tag", below(TAGS));
        gem_set(post, "votes", 1);
        gem_set(post, "body", gem_format("%*d", BODY_SIZE, id));
        gem_set(posts, id, post);
        if ((id + 1) % BATCH == 0)
            require(gem_commit(), "a commit failed");
    }
}

static void read_among(int64_t limit, int count)
{
    for (int i = 0; i < count; i++) {
        int64_t id = below(limit);
        gem_object *post = gem_get_object(posts, id);
        require(gem_get_int(post, "id") == id && gem_get(post, "body").size == BODY_SIZE, "a read was wrong");
        if (i % 10 == 9)
            gem_abort();
    }
}

static int read_posts(void)
{
    read_among(POSTS, READS);
    return READS;
}

static int list_newest(void)
{
    for (int i = 0; i < READS / LISTED; i++) {
        int64_t tag = below(TAGS);
        gem_cursor *each = gem_scan_reverse(gem_scan_where(gem_scan(by_tag), GEM_EQUAL, tag));
        for (int listed = 0; listed < LISTED; listed++)
            require(gem_next(each) && gem_get_int(gem_as_object(gem_cursor_value(each)), "tag") == tag,
                    "a list was wrong");
        gem_abort();
    }
    return READS / LISTED;
}

static int sum_votes(void)
{
    int64_t sum = 0;

    for (gem_cursor *each = gem_scan(posts); gem_next(each);)
        sum += gem_get_int(gem_as_object(gem_cursor_value(each)), "votes");
    require(sum == POSTS, "a scan was wrong");
    gem_abort();
    return POSTS;
}

/* The best of the rounds, and the round trips of them all. */
static void measure(const char *what, int (*work)(void), int rounds)
{
    int64_t trips = round_trips();
    double best = 0;

    for (int round = 0; round < rounds; round++) {
        int64_t began = clock_us();
        double count = work();
        double each = (double)(clock_us() - began) / count;
        best = round == 0 || each < best ? each : best;
    }
    printf("%-58s %9.2f %12" PRId64 "\n", what, best, round_trips() - trips);
}

static void commit_unrelated(int kilobytes)
{
    gem_session *reader = gem_use(NULL);
    gem_session *writer = gem_login(home);
    gem_object *notes = gem_new_dict();

    for (int i = 0; i < kilobytes; i++)
        gem_set(notes, i, gem_format("%1000d", i));
    gem_set(gem_root(), "notes", notes);
    require(gem_commit(), "a commit failed");
    gem_logout(writer);
    gem_use(reader);
    gem_abort();
}

static int read_working_set(void)
{
    read_among(WORKING_SET, READS / 2);
    return READS / 2;
}

static int read_cold(void)
{
    read_among(POSTS, READS / 10);
    return READS / 10;
}

static void report_size(const char *what)
{
    printf("%-58s %9.0f MB\n", what, (double)stone_gauges()->cache_used / (1 << 20));
}

int main(int count, char **arguments)
{
    if (count != 2) {
        fprintf(stderr, "usage: %s FOLDER\n", arguments[0]);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    snprintf(home, sizeof home, "%s/forum", arguments[1]);

    gem_session *session = gem_login(home);
    int64_t began = clock_us();
    load();
    printf("\n%-58s %9s %12s\n", "page cache, 200,000 posts", "us each", "round trips");
    printf("%-58s %9.2f\n", "load, 1,000 a commit", (double)(clock_us() - began) / POSTS);
    report_size("in the cache, with the index and its bookkeeping");
    measure("read a post", read_posts, ROUNDS);
    measure("list a tag's newest 20", list_newest, ROUNDS);
    measure("scan every post", sum_votes, ROUNDS);
    commit_unrelated(600);
    measure("read a post, after an unrelated commit of 600 KB", read_posts, 1);
    commit_unrelated(20000);
    measure("read a post, after an unrelated commit of 20 MB", read_posts, 1);
    gem_logout(session);
    session = gem_login(home);
    measure("read a post, in a new session", read_posts, 1);

    session = restart(session, "");
    measure("scan every post, with a new stone", sum_votes, 1);
    report_size("in the cache");
    session = restart(session, "page-cache-size = 16M\n");
    measure("read a post, with a cache of 16 MB", read_cold, 1);
    measure("read among 4,000 posts there", read_working_set, 2);
    measure("scan every post there", sum_votes, 1);
    measure("read among the 4,000 again", read_working_set, 1);
    gem_logout(session);
    return 0;
}
