/* Random texts, changes and searches give the same records, in the same order, as SQLite's FTS5. */
#include <math.h>
#include <sqlite3.h>

#include "db/collections/prepare.h"
#include "db/transaction/transaction.h"
#include "tests/collections/blog.h"

enum {
    MOST_RECORDS = 4000
};

static uint64_t seed;
static bool stems;
static sqlite3 *peer;
static int64_t ids[MOST_RECORDS];
static uint32_t id_count;

static void run_sql(const char *sql)
{
    ck_assert_msg(sqlite3_exec(peer, sql, NULL, NULL, NULL) == SQLITE_OK, "%s: %s", sql,
                  sqlite3_errmsg(peer));
}

/* A few are common. FTS5's stemmer and libstemmer's agree on which of these are forms of one word. */
static char *random_word(void)
{
    static const char *const endings[] = {"", "", "s", "ing", "ed"};
    uint32_t number = test_random(&seed, 1 + test_random(&seed, 1 + test_random(&seed, 96)));

    return test_format("%c%c%s%s%s", "bDgK"[number % 4], "aou"[number / 4 % 3], number / 12 % 2 ? "lk" : "mp",
                       (const char *[]){"", "olk", "ump", "ork"}[number / 24],
                       endings[test_random(&seed, 5)]);
}

static char *random_text(uint32_t most)
{
    static const char *const gaps[] = {" ", " ", ", ", ".", "-", "\n", " (", "_"};
    char *text = random_word();

    for (uint32_t left = test_random(&seed, most); left > 0; left--)
        text = talloc_asprintf_append(text, "%s%s", gaps[test_random(&seed, 8)], random_word());
    return text;
}

/* It means the same to both. FTS5 compares a prefix with stems, so one here is too short for that to show. */
static char *random_search(void)
{
    char *text = test_format("%s", "");

    for (uint32_t left = 1 + test_random(&seed, 3); left > 0; left--) {
        uint32_t kind = test_random(&seed, 6);
        if (kind == 0)
            text = talloc_asprintf_append(text, " \"%s %s\"", random_word(), random_word());
        else if (kind == 1)
            text = talloc_asprintf_append(text, " %.*s*", 1 + (int)test_random(&seed, stems ? 3 : 7),
                                          random_word());
        else
            text = talloc_asprintf_append(text, " %s", random_word());
    }
    return text;
}

static void add_record(void)
{
    const char *title = random_text(4);
    const char *body = random_text(test_random(&seed, 50) == 0 ? 300 : 20);
    int64_t id = gem_get_int(gem_create("notes", GEM_FIELD("title", title), GEM_FIELD("body", body)), "id");

    ids[id_count++] = id;
    run_sql(test_format("INSERT INTO notes (rowid, title, body) VALUES (%lld, '%s', '%s')", (long long)id,
                        title, body));
}

static void change_some(void)
{
    for (uint32_t left = test_random(&seed, 8); left > 0; left--) {
        long long id = ids[test_random(&seed, id_count)];
        gem_object *record = gem_record("notes", id);
        const char *field = test_random(&seed, 2) == 0 ? "title" : "body";
        if (record == NULL || test_random(&seed, 4) == 0) {
            add_record();
        } else if (test_random(&seed, 4) == 0) {
            gem_delete(record);
            run_sql(test_format("DELETE FROM notes WHERE rowid = %lld", id));
        } else {
            const char *text = test_format(
                "%s %s", test_random(&seed, 2) == 0 ? gem_get_string(record, field) : "", random_text(6));
            gem_set(record, field, text);
            run_sql(test_format("UPDATE notes SET %s = '%s' WHERE rowid = %lld", field, text, id));
        }
    }
}

/* Records whose scores differ only by rounding may change places. Returns how many there were. */
static int compare(const char *text, int64_t limit)
{
    static int64_t expected[MOST_RECORDS];
    static double scores[MOST_RECORDS];
    gem_query *query = gem_search(gem_select("notes"), text);
    sqlite3_stmt *statement;
    int count = 0;
    int given = 0;

    sqlite3_prepare_v2(peer, "SELECT rowid, rank FROM notes(?) ORDER BY rank, rowid", -1, &statement, NULL);
    sqlite3_bind_text(statement, 1, text, -1, SQLITE_STATIC);
    for (; sqlite3_step(statement) == SQLITE_ROW; count++) {
        expected[count] = sqlite3_column_int64(statement, 0);
        scores[count] = sqlite3_column_double(statement, 1);
    }
    ck_assert_int_eq(sqlite3_finalize(statement), SQLITE_OK);
    ck_assert_msg(gem_count(query) == count, "%s has %d matches, and not %d", text, (int)gem_count(query),
                  count);
    gem_limit(query, limit);
    for (gem_object *record; (record = gem_query_next(query)) != NULL; given++) {
        int at = given;
        while (at < count && expected[at] != gem_get_int(record, "id"))
            at++;
        if (at == count || fabs(scores[at] / scores[given] - 1) > 1e-9)
            ck_abort_msg("%s gave as match %d what FTS5 has as %d of %d", text, given, at, count);
        expected[at] = expected[given];
    }
    ck_assert_int_eq(given, count < limit ? count : limit);
    gem_query_close(query);
    return count;
}

static gem_declaration *declare_notes(void)
{
    gem_declaration *notes = gem_declare_collection("notes");

    gem_declare_field(notes, "title", "string");
    gem_declare_field(notes, "body", "text");
    return notes;
}

/* A writer commits between each two steps of the build, and during every other one. */
static void build_under_a_writer(void)
{
    gem_declare_search(declare_notes(), "title, body", stems ? "english" : "none");

    struct preparation *preparation = preparation_new(test_context());
    const char *failure = NULL;
    for (bool more = true, overlaps = false; more; overlaps = !overlaps) {
        IN(second, gem_abort(), more = preparation_step(preparation, 50, &failure));
        ck_assert_ptr_null(failure);
        transaction_current()->after_commit = NULL;
        if (overlaps)
            IN(first, gem_abort(), change_some(), test_commit());
        IN(second, more |= !gem_commit());
        IN(first, gem_abort(), change_some(), test_commit());
    }
    preparation_end(preparation);
}

START_TEST(searches_agree_with_fts5)
{
    int matched = 0;

    seed = 1 + (uint64_t)_i;
    stems = _i % 2 == 1;
    ck_assert_int_eq(sqlite3_open(":memory:", &peer), SQLITE_OK);
    run_sql(test_format("CREATE VIRTUAL TABLE notes USING fts5 (title, body, tokenize = '%s ascii')",
                        stems ? "porter" : ""));
    rivals_login(GEM_SERIALIZABLE);
    declare_notes();
    blog_apply();
    for (int i = 0; i < (_i < 2 ? 150 : 2600); i++)
        add_record();
    test_commit();
    build_under_a_writer();

    for (int round = 0; round < (_i < 2 ? 150 : 25); round++) {
        run_sql("BEGIN");
        change_some();
        for (int i = 0; i < 4; i++)
            matched += compare(random_search(), i % 2 == 0 ? INT64_MAX : 1 + test_random(&seed, 20)) > 0;

        bool commits = test_random(&seed, 4) > 0;
        run_sql(commits ? "COMMIT" : "ROLLBACK");
        if (commits)
            test_commit();
        else
            gem_abort();
    }
    ck_assert_int_gt(matched, 50);
    /* With the larger collection, this takes more than one pass. */
    ck_assert_int_gt(compare("b* b*", INT64_MAX), _i < 2 ? 0 : 2048);
    assert_verifies();
    sqlite3_close(peer);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/fts5");

    tcase_add_loop_test(test_case(suite, "fts5"), searches_agree_with_fts5, 0, 4);
    return suite;
}
