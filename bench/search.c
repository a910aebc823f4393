/*
 * The steps of bench/run-collections that need no web server. Each prints lines of a name and a number.
 *
 *   search fill HOME RECORDS     stores notes of made-up words, which are as unevenly common as a language's
 *   search build HOME index      builds an index of their scores while other processes write, and times those
 *   search build HOME words      the same for their index of words
 *   search compare HOME FILE     puts the same text in SQLite's FTS5, and times searches of both
 */
#include <err.h>
#include <gempool.h>
#include <math.h>
#include <signal.h>
#include <sqlite3.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "bench/generator/numbers.h"

enum {
    STEMS = 50000,
    TITLE_WORDS = 5,
    BODY_WORDS = 35, /* on average */
    TEXT_SIZE = 2048,
    BATCH = 1000,
    WRITERS = 4,
    WRITER_PAUSE_US = 10000,
    WRITE_LIMIT = 1 << 20,
    ROUNDS = 5,
    SEARCHES = 8, /* of each kind */
    BEST = 20
};

static long now_us(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* The commonest stem is 1. FTS5's stemmer and libstemmer's agree on which of these are forms of one word. */
static char *write_word(char *at, long stem, const char *ending)
{
    for (; stem > 0; stem /= 48) {
        *at++ = "bdfghjkmprvz"[stem % 12];
        *at++ = "aiou"[stem / 12 % 4];
    }
    return at + sprintf(at, "lk%s", ending);
}

/* By Zipf's law. */
static const char *random_text(char text[static TEXT_SIZE], long words)
{
    static const char *const endings[] = {"", "", "", "", "", "s", "ing", "ed"};
    char *at = text;

    for (long i = 0; i < words; i++)
        at = write_word(stpcpy(at, i > 0 ? " " : ""), (long)pow(STEMS, drand48()), endings[lrand48() % 8]);
    return text;
}

static const char *random_body(char text[static TEXT_SIZE])
{
    return random_text(text, 5 + lrand48() % (2 * BODY_WORDS - 9));
}

static void add_note(void)
{
    char title[TEXT_SIZE];
    char body[TEXT_SIZE];

    gem_create("notes", GEM_FIELD("title", random_text(title, TITLE_WORDS)),
               GEM_FIELD("body", random_body(body)), GEM_FIELD("score", lrand48() % 1000));
}

static void declare(bool has_index, bool has_words)
{
    gem_declaration *notes = gem_declare_collection("notes");

    gem_declare_field(notes, "title", "string");
    gem_declare_field(notes, "body", "text");
    gem_declare_field(notes, "score", "integer");
    if (has_index)
        gem_declare_index(notes, "score");
    if (has_words)
        gem_declare_search(notes, "title, body", "english");
    gem_apply_declarations();
}

static void fill(const char *home, long records)
{
    gem_login(home);
    declare(false, false);
    for (long i = 1; i <= records; i++) {
        add_note();
        if ((i % BATCH == 0 || i == records) && !gem_commit())
            errx(1, "a commit failed");
    }
}

/* What the writers share with the process that builds. */
struct writing {
    atomic_int ready;
    atomic_bool ends;
    atomic_long count;
    long waits[WRITE_LIMIT];
};

static int64_t id_at_end(const char *order)
{
    return gem_get_int(gem_query_next(gem_order(gem_select("notes"), order)), "id");
}

/* Adds a note or rewrites one, in turn. A write's time includes its commit, and every retry. */
static void keep_writing(const char *home, struct writing *writing)
{
    char body[TEXT_SIZE];

    gem_login(home);

    int64_t lowest = id_at_end("id");
    int64_t span = id_at_end("id desc") - lowest;
    writing->ready++;
    for (long turn = 0; !writing->ends; turn++) {
        long started = now_us();
        int64_t id = lowest + lrand48() % span;
        do {
            gem_abort();
            if (turn % 2 == 0)
                add_note();
            else
                gem_update(gem_query_next(gem_where(gem_select("notes"), "id", ">=", id)),
                           GEM_FIELD("body", random_body(body)), GEM_FIELD("score", lrand48() % 1000));
        } while (!gem_commit());
        writing->waits[writing->count++ % WRITE_LIMIT] = now_us() - started;
        usleep(WRITER_PAUSE_US);
    }
}

static void build(const char *home, const char *what)
{
    struct writing *writing =
        mmap(NULL, sizeof *writing, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pid_t parent = getpid();
    int status;

    if (writing == MAP_FAILED)
        err(1, "mmap");
    for (int i = 0; i < WRITERS; i++) {
        pid_t child = fork();
        if (child < 0)
            err(1, "fork");
        if (child == 0) {
            if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
                _exit(1);
            srand48(i + 1);
            keep_writing(home, writing);
            _exit(0);
        }
    }
    gem_login(home);
    while (writing->ready < WRITERS) {
        if (waitpid(-1, NULL, WNOHANG) > 0)
            errx(1, "a writer failed");
        usleep(1000);
    }

    long started = now_us();
    writing->count = 0;
    declare(true, strcmp(what, "words") == 0);
    printf("build-seconds/%s %.1f\n", what, (double)(now_us() - started) / 1e6);
    writing->ends = true;
    while (wait(&status) > 0) {
        if (status != 0)
            errx(1, "a writer failed");
    }

    struct numbers waits = {writing->waits,
                            writing->count < WRITE_LIMIT ? (size_t)writing->count : WRITE_LIMIT, 0};
    numbers_sort(&waits);

    long p99 = waits.items[waits.count * 99 / 100];
    printf("writes/%s %zu\n", what, waits.count);
    printf("write-p99/%s %.1f\n", what, (double)p99 / 1e3);
    printf("write-longest/%s %.1f\n", what, (double)waits.items[waits.count - 1] / 1e3);
}

static sqlite3 *peer;

static sqlite3_stmt *prepare(const char *sql)
{
    sqlite3_stmt *statement;

    if (sqlite3_prepare_v2(peer, sql, -1, &statement, NULL) != SQLITE_OK)
        errx(1, "%s: %s", sql, sqlite3_errmsg(peer));
    return statement;
}

static void run_sql(const char *sql)
{
    if (sqlite3_exec(peer, sql, NULL, NULL, NULL) != SQLITE_OK)
        errx(1, "%s: %s", sql, sqlite3_errmsg(peer));
}

/* The table keeps no copy of the text, so the file is only the index. It is then read from memory. */
static void fill_peer(const char *file)
{
    struct stat status;
    int64_t last = -1;

    if (sqlite3_open(file, &peer) != SQLITE_OK)
        errx(1, "%s cannot be opened", file);
    run_sql(
        "PRAGMA cache_size = -1000000; BEGIN;"
        "CREATE VIRTUAL TABLE notes USING fts5 (title, body, content = '', tokenize = 'porter unicode61')");

    sqlite3_stmt *insert = prepare("INSERT INTO notes (rowid, title, body) VALUES (?, ?, ?)");
    for (long count = BATCH; count == BATCH; gem_abort()) {
        gem_query *query = gem_limit(gem_where(gem_select("notes"), "id", ">", last), BATCH);
        count = 0;
        for (gem_object *note; (note = gem_query_next(query)) != NULL; count++) {
            sqlite3_bind_int64(insert, 1, last = gem_get_int(note, "id"));
            sqlite3_bind_text(insert, 2, gem_get_string(note, "title"), -1, SQLITE_STATIC);
            sqlite3_bind_text(insert, 3, gem_get_string(note, "body"), -1, SQLITE_STATIC);
            if (sqlite3_step(insert) != SQLITE_DONE || sqlite3_reset(insert) != SQLITE_OK)
                errx(1, "%s", sqlite3_errmsg(peer));
        }
    }
    sqlite3_finalize(insert);
    run_sql("COMMIT");
    if (stat(file, &status) != 0)
        err(1, "%s", file);
    printf("words/fts5 %.1f\n", (double)status.st_size / (1 << 20));
}

static const struct kind {
    const char *name;
    long stems[2]; /* of its first search, and 0 for none. Each later search has the next ones */
    const char *before;
    const char *after;
    bool counts; /* it asks how many there are, and not for the best */
} kinds[] = {{"rare-word", {20000}, "", "", false},
             {"middling-word", {500}, "", "", false},
             {"common-word", {10}, "", "", false},
             {"two-words", {50, 200}, "", "", false},
             {"rare-and-common", {5000, 5}, "", "", false},
             {"phrase", {10, 30}, "\"", "\"", false},
             {"prefix", {100}, "", "*", false},
             {"count", {100}, "", "", true}};

static void write_search(char *at, const struct kind *kind, int number)
{
    at = write_word(stpcpy(at, kind->before), kind->stems[0] + number, "");
    if (kind->stems[1] != 0)
        at = write_word(stpcpy(at, " "), kind->stems[1] + number, "s");
    stpcpy(kind->after[0] == '*' ? at - strlen("lk") : at, kind->after);
}

/* These two give the count, or the sum of the best ids. */
static int64_t ask_gempool(const struct kind *kind, const char *text)
{
    gem_query *query = gem_search(gem_select("notes"), text);
    int64_t sum = kind->counts ? gem_count(query) : 0;

    gem_limit(query, kind->counts ? 0 : BEST);
    for (gem_object *note; !kind->counts && (note = gem_query_next(query)) != NULL;)
        sum += gem_get_int(note, "id");
    gem_abort();
    return sum;
}

static int64_t ask_peer(sqlite3_stmt *statement, const char *text)
{
    int64_t sum = 0;

    sqlite3_bind_text(statement, 1, text, -1, SQLITE_STATIC);
    while (sqlite3_step(statement) == SQLITE_ROW)
        sum += sqlite3_column_int64(statement, 0);
    sqlite3_reset(statement);
    return sum;
}

/* A first round, which is not counted, fills the caches. */
static void time_kind(const struct kind *kind)
{
    sqlite3_stmt *statement =
        prepare(kind->counts ? "SELECT count(*) FROM notes(?)"
                             : "SELECT rowid FROM notes(?) ORDER BY bm25(notes) LIMIT 20");
    long times[2][ROUNDS + 1] = {0};
    char text[TEXT_SIZE];

    for (int round = 0; round <= ROUNDS; round++) {
        for (int number = 0; number < SEARCHES; number++) {
            write_search(text, kind, number);

            long started = now_us();
            int64_t answer = ask_gempool(kind, text);
            long between = now_us();
            if (ask_peer(statement, text) != answer)
                errx(1, "gempool and FTS5 differ on %s", text);
            times[0][round] += between - started;
            times[1][round] += now_us() - between;
        }
    }
    for (int i = 0; i < 2; i++) {
        struct numbers rounds = {times[i] + 1, ROUNDS, 0};
        numbers_sort(&rounds);
        long median = rounds.items[ROUNDS / 2];
        printf("%s/%s %.3f\n", kind->name, i == 0 ? "gempool" : "fts5", (double)median / SEARCHES / 1e3);
    }
    sqlite3_finalize(statement);
}

static void compare(const char *home, const char *file)
{
    gem_login(home);
    fill_peer(file);
    for (size_t i = 0; i < sizeof kinds / sizeof *kinds; i++)
        time_kind(&kinds[i]);
    sqlite3_close(peer);
}

int main(int count, char **arguments)
{
    const char *step = count == 4 ? arguments[1] : "";

    if (strcmp(step, "fill") == 0)
        fill(arguments[2], strtol(arguments[3], NULL, 10));
    else if (strcmp(step, "build") == 0)
        build(arguments[2], arguments[3]);
    else if (strcmp(step, "compare") == 0)
        compare(arguments[2], arguments[3]);
    else
        errx(2, "usage: search fill HOME RECORDS | build HOME index|words | compare HOME FILE");
    return 0;
}
