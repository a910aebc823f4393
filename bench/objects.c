/*
 * What a dict's size costs. Usage: objects FOLDER [ENTRIES]. It makes two repositories in FOLDER, one with an
 * indexed dict of ENTRIES objects (a million) and one with a tenth of that, and does the same work in each.
 */
#include <gempool.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum {
    ROUNDS = 7,
    OPERATIONS = 1000, /* in a round */
    LOAD_BATCH = 5000,
    INSERT_BATCH = 100,
    SCAN_ALLOWANCE = 2 << 20 /* for the session's buffers */
};

struct subject {
    char home[4096];
    int64_t entries;
    gem_session *idle_session; /* keeps the stone running */
    gem_object *dict;
    gem_object *index;
};

static double seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void require(bool condition, const char *what)
{
    if (!condition)
        gem_raise(GEM_ERROR, "%s", what);
}

/* Differs for each number, and has no order in common with it. */
static int64_t scatter(int64_t number)
{
    return (int64_t)((uint64_t)number * 0x9e3779b97f4a7c15U >> 1);
}

/* The dict starts with the even keys. */
static int64_t even_key(const struct subject *subject, int64_t number)
{
    return 2 * (number * 7919 % subject->entries);
}

static void add(const struct subject *subject, int64_t key)
{
    gem_object *item = gem_new_object("Item");

    gem_set(item, "code", scatter(key));
    gem_set(subject->dict, key, item);
}

static void load(struct subject *subject)
{
    double started = seconds();

    subject->idle_session = gem_login(subject->home);
    require(gem_size(gem_root()) == 0, "the folder has been used before");
    subject->dict = gem_new_dict();
    subject->index = gem_new_index(subject->dict, "by code", "code");
    gem_set(gem_root(), "items", subject->dict);
    for (int64_t i = 0; i < subject->entries; i++) {
        add(subject, 2 * i);
        if ((i + 1) % LOAD_BATCH == 0 || i + 1 == subject->entries)
            require(gem_commit(), "a commit failed");
    }
    gem_set_mode(GEM_TRANSACTIONLESS);
    printf("loaded %" PRId64 " entries in %.1f s\n", subject->entries, seconds() - started);
}

static void look_up(const struct subject *subject, int64_t number)
{
    int64_t key = even_key(subject, number);

    require(gem_get_int(gem_get_object(subject->dict, key), "code") == scatter(key), "a lookup was wrong");
}

static void query(const struct subject *subject, int64_t number)
{
    int64_t key = even_key(subject, number);
    gem_cursor *each = gem_scan_where(gem_scan(subject->index), GEM_EQUAL, scatter(key));

    require(gem_next(each) && gem_as_int(gem_cursor_key(each)) == key && !gem_next(each),
            "a query was wrong");
}

static void insert(const struct subject *subject, int64_t number)
{
    add(subject, even_key(subject, number) + 1);
    if ((number + 1) % INSERT_BATCH == 0)
        require(gem_commit(), "a commit failed");
}

static const struct trial {
    const char *name;
    void (*operate)(const struct subject *subject, int64_t number);
    int passes; /* only the last is timed, so with two the processor's caches are warm */
} trials[] = {{"lookup", look_up, 1},
              {"lookup, again", look_up, 2},
              {"index query", query, 1},
              {"index query, again", query, 2},
              {"insert, durable", insert, 1}};

/* Microseconds for one operation, in a new session. Each round has its own run of keys. */
static double time_round(const struct trial *trial, const struct subject *subject, int64_t round)
{
    gem_session *session = gem_login(subject->home);
    double started = 0;

    for (int pass = 0; pass < trial->passes; pass++) {
        started = seconds();
        for (int64_t i = 0; i < OPERATIONS; i++)
            trial->operate(subject, round * OPERATIONS + i);
    }

    double elapsed = seconds() - started;
    gem_logout(session);
    return elapsed * 1e6 / OPERATIONS;
}

static int compare_doubles(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static void compare(const struct trial *trial, const struct subject *subjects)
{
    double costs[2][ROUNDS];

    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < 2; i++)
            costs[i][round] = time_round(trial, &subjects[i], (trial - trials) * ROUNDS + round);
    }
    for (int i = 0; i < 2; i++)
        qsort(costs[i], ROUNDS, sizeof(double), compare_doubles);

    double small = costs[0][ROUNDS / 2];
    double large = costs[1][ROUNDS / 2];
    printf("%-20s %10.2f %10.2f %7.2f%s\n", trial->name, small, large, large / small,
           large > 2 * small ? "   over the target of 2" : "");
}

static double heap_in_use(void)
{
    struct mallinfo2 heap = mallinfo2();

    return (double)(heap.uordblks + heap.hblkhd);
}

static void scan(const struct subject *subject)
{
    gem_session *session = gem_login(subject->home);
    double before = heap_in_use();
    double started = seconds();
    double peak = 0;
    int64_t count = 0;

    for (gem_cursor *each = gem_scan(subject->dict); gem_next(each); count++) {
        require(gem_get_int(gem_as_object(gem_cursor_value(each)), "code") ==
                    scatter(gem_as_int(gem_cursor_key(each))),
                "a scan was wrong");
        double grown = count % 1000 == 0 ? heap_in_use() - before : 0;
        peak = grown > peak ? grown : peak;
    }
    printf("scanned %" PRId64 " objects in %.1f s; the heap grew by %.1f MB\n", count, seconds() - started,
           peak / (1 << 20));
    require(count == gem_size(subject->dict), "the scan missed entries");
    require(peak <= SCAN_ALLOWANCE, "the scan kept what it read");
    gem_logout(session);
}

static void lock_all(const struct subject *subject)
{
    gem_session *session = gem_login(subject->home);
    double started = seconds();

    require(gem_lock_elements(subject->dict, GEM_READ_LOCK, NULL, NULL), "a lock was not granted");
    printf("read-locked %" PRId64 " objects in %.1f s\n", gem_size(subject->dict), seconds() - started);
    require((int64_t)gem_all_locks(GEM_READ_LOCK).count == gem_size(subject->dict), "locks are missing");
    gem_logout(session);
}

int main(int count, char **arguments)
{
    char *end = "";
    int64_t entries = count == 3 ? strtoll(arguments[2], &end, 10) : 1000000;
    struct subject subjects[2] = {{.entries = entries / 10}, {.entries = entries}};

    if (count < 2 || count > 3 || *end != '\0' || entries < 10 || entries > 3000000) {
        fprintf(stderr, "usage: %s FOLDER [ENTRIES], with from 10 to 3000000 entries\n", arguments[0]);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (int i = 0; i < 2; i++) {
        snprintf(subjects[i].home, sizeof subjects[i].home, "%s/%s", arguments[1],
                 i == 0 ? "small" : "large");
        load(&subjects[i]);
    }
    printf("\nmicroseconds each; medians of %d rounds of %d\n", ROUNDS, OPERATIONS);
    printf("%-20s %10" PRId64 " %10" PRId64 " %7s\n", "entries", subjects[0].entries, entries, "ratio");
    for (size_t i = 0; i < sizeof trials / sizeof trials[0]; i++)
        compare(&trials[i], subjects);
    scan(&subjects[1]);
    lock_all(&subjects[1]);
    for (int i = 0; i < 2; i++)
        gem_logout(subjects[i].idle_session);
    return 0;
}
