/*
 * Random declarations, writes and queries give the same answers as SQLite does. The first session's
 * transaction is SQLite's too. The second writes on an old view: if that commits, the same write made now
 * must do the same. The third changes the indexes, a step at a time.
 */
#include <sqlite3.h>
#include <stdlib.h>

#include "db/collections/prepare.h"
#include "db/objects/builds.h"
#include "tests/collections/blog.h"

enum {
    SEEDS = 10,
    TURNS = 400,
    OWNERS = 4
};

/* Its column has the same name. A list's is its elements between commas. */
static const char *const fields[] = {"a", "b", "real", "text", "owner", "code", "tags", "id"};

enum {
    A,
    B,
    REAL,
    TEXT,
    OWNER,
    CODE,
    TAGS,
    ID,
    FIELDS
};

static uint64_t seed;
static sqlite3 *oracle;
static bool cascades;
static bool pair_is_unique;
static int64_t owners[OWNERS];

static int pick(int limit)
{
    return (int)test_random(&seed, (uint32_t)limit);
}

static int add_row(void *data, int count, char **values, char **names)
{
    char **text = data;

    (void)names;
    for (int i = 0; i < count; i++)
        *text = talloc_asprintf_append_buffer(*text, "%s%s", (*text)[0] != '\0' ? " " : "",
                                              values[i] != NULL ? values[i] : "nil");
    return 0;
}

/* NULL if a constraint refuses it. */
static char *sql(const char *statement)
{
    char *text = test_format("%s", "");
    int result = sqlite3_exec(oracle, statement, add_row, &text, NULL);

    if (result != SQLITE_OK && result != SQLITE_CONSTRAINT)
        ck_abort_msg("%s: %s", statement, sqlite3_errmsg(oracle));
    return result == SQLITE_OK ? text : NULL;
}

static const char *literal(gem_value value)
{
    if (value.type == GEM_REFERENCE)
        value = gem_get(value.object, "id");
    return value.type == GEM_NIL      ? "NULL"
           : value.type == GEM_STRING ? test_format("'%s'", value.string)
                                      : test_format("%.17g", gem_as_double(value));
}

static int64_t some_id(void)
{
    return strtoll(
        sql(test_format("SELECT id FROM items LIMIT 1 OFFSET %d %% (SELECT count(*) + 1 FROM items)",
                        pick(10000))),
        NULL, 10);
}

/* For the list, one element. */
static gem_value some_value(int field)
{
    static const char *const texts[] = {"", "a", "A", "ab", "Ab", "abc", "b", "B"};

    switch (field) {
    case REAL:
        return pick(2) == 0 ? gem_int(pick(4) - 1) : gem_double(pick(8) / 2.0 - 1);
    case TEXT:
        return gem_string(texts[pick(8)]);
    case TAGS:
        return gem_string(test_format("t%d", pick(4)));
    case OWNER:
        return gem_int(owners[pick(OWNERS)]);
    case ID:
        return gem_int(some_id());
    default:
        return gem_int(pick(field == CODE ? 60 : 5) - 2);
    }
}

static char *some_terms(int most, bool with_list, char **in_sql)
{
    char *terms = "";
    bool descending = false;

    *in_sql = "";
    for (int count = 1 + pick(most); count > 0; count--) {
        int field = pick(FIELDS);
        field = field == TAGS && !with_list ? A : field;
        with_list &= field != TAGS;

        bool nocase = field == TEXT && pick(2) == 0;
        descending = pick(3) == 0;
        terms = test_format("%s%s%s%s%s", terms, terms[0] != '\0' ? ", " : "", fields[field],
                            nocase ? " nocase" : "", descending ? " desc" : "");
        *in_sql = test_format("%s%s%s%s, ", *in_sql, fields[field], nocase ? " COLLATE NOCASE" : "",
                              descending ? " DESC" : "");
    }
    *in_sql = test_format("%sid%s", *in_sql, descending ? " DESC" : "");
    return terms;
}

static void declare_items(void)
{
    gem_declaration *items = gem_declare_collection("items");
    char *ignored;

    gem_declare_field(items, "a", "integer", .optional = true);
    gem_declare_field(items, "b", "integer", .default_value = gem_int(1));
    gem_declare_field(items, "real", "number", .optional = true);
    gem_declare_field(items, "text", "string", .optional = true);
    gem_declare_field(items, "owner", "ref", .to = "users", .optional = true,
                      .on_delete = cascades ? "cascade" : "clear");
    gem_declare_field(items, "code", "integer", .optional = true, .unique = true);
    gem_declare_field(items, "tags", "list", .of = "string");
    if (pair_is_unique)
        gem_declare_index(items, "a desc, text nocase", .unique = true);
    for (int count = pick(7); count > 0; count--)
        gem_declare_index(items, some_terms(3, true, &ignored));
}

struct change {
    int64_t id;
    const char *statement; /* "" if there is nothing to do */
};

static void set_fields(struct change *change, gem_object *item)
{
    gem_field given[FIELDS] = {0};
    char *names = "";
    char *values = "";
    int count = 0;

    for (int field = 0; field < ID; field++) {
        if (pick(item == NULL ? 5 : 3) == 0 ? item == NULL : item != NULL)
            continue;

        gem_value value = field != B && pick(6) == 0 ? gem_nil() : some_value(field);
        const char *text = literal(value);
        if (field == TAGS) {
            const char *tags = (const char *[]){"", "t0", "t1 t2", "t3 t0 t3"}[pick(4)];
            value = gem_reference(words(tags));
            text = test_format("replace(',%s,', ' ', ',')", tags);
        }
        given[count++] = (gem_field){fields[field], value, false};
        names = test_format("%s, %s", names, fields[field]);
        values = test_format("%s, %s", values, text);
    }
    change->statement = item != NULL ? test_format("UPDATE items SET (id%s) = (id%s) WHERE id = %lld", names,
                                                   values, (long long)change->id)
                                     : test_format("INSERT INTO items (id%s) VALUES (@%s)", names, values);
    if (item != NULL)
        gem_update_with(item, given);
    else
        change->id = gem_get_int(gem_create_with("items", given), "id");
}

static void make_change(void *data)
{
    struct change *change = data;
    gem_object *item = gem_record("items", change->id = some_id());
    int choice = pick(40);

    change->statement = "";
    if (choice == 0) {
        int64_t owner = owners[pick(OWNERS)];
        if (gem_record("users", owner) != NULL && pick(3) == 0 && gem_delete(gem_record("users", owner)))
            change->statement = test_format("DELETE FROM users WHERE id = %lld", (long long)owner);
    } else if (item == NULL || choice < 28) {
        set_fields(change, choice < 14 ? NULL : item);
    } else if (choice < 34) {
        gem_value tag = some_value(TAGS);
        gem_add(gem_get_object(item, "tags"), tag);
        change->statement = test_format("UPDATE items SET tags = tags || %s || ',' WHERE id = %lld",
                                        literal(tag), (long long)change->id);
    } else {
        gem_delete(item);
        change->statement = test_format("DELETE FROM items WHERE id = %lld", (long long)change->id);
    }
}

/* Whether SQLite takes the change. */
static bool mirror(const struct change *change)
{
    const char *mark = strchr(change->statement, '@');

    return sql(mark == NULL ? change->statement
                            : test_format("%.*s%lld%s", (int)(mark - change->statement), change->statement,
                                          (long long)change->id, mark + 1)) != NULL;
}

static void change_both(void)
{
    struct change change;
    const gem_exception *exception = gem_guard(make_change, NULL, &change);

    if (exception != NULL) {
        ck_assert_str_eq(gem_exception_class(exception), GEM_VALIDATION_ERROR);
        change.id = strchr(change.statement, '@') != NULL ? 0 : change.id;
    }
    if (mirror(&change) != (exception == NULL))
        ck_abort_msg("%s: %s", change.statement,
                     exception != NULL ? gem_exception_message(exception) : "was taken");
}

static const char *add_condition(gem_query *query)
{
    static const char *const comparisons[] = {"=", "=", "=", "~=", "<", "<=", ">", ">="};
    int field = pick(FIELDS);
    bool nocase = field == TEXT && pick(2) == 0;
    const char *name = test_format("%s%s", fields[field], nocase ? " nocase" : "");
    const char *column = test_format("%s%s", fields[field], nocase ? " COLLATE NOCASE" : "");
    gem_value values[] = {some_value(field), some_value(field), some_value(field)};
    int choice = pick(12);

    if (choice == 0 || choice == 1) {
        gem_where_missing(query, name, choice == 0);
        return test_format(field == TAGS ? "(instr(%s, 't') = 0) = %d" : "(%s IS NULL) = %d", column,
                           choice == 0);
    }
    if (choice < 4) {
        gem_where_in(query, name, values, 3);
        return test_format(field == TAGS ? "(instr(%1$s, %2$s) OR instr(%1$s, %3$s) OR instr(%1$s, %4$s))"
                                         : "%s IN (%s, %s, %s)",
                           column, literal(values[0]), literal(values[1]), literal(values[2]));
    }
    if (field == TAGS || (field == TEXT && choice == 4)) {
        gem_where(query, name, field == TAGS ? "has" : "prefix", values[0]);
        return test_format(field == TAGS ? "instr(%s, %s)"
                           : nocase      ? "%s LIKE %s || '%%'"
                                         : "%s GLOB %s || '*'",
                           fields[field], literal(values[0]));
    }

    const char *comparison = comparisons[pick(field == OWNER ? 4 : 8)];
    gem_where(query, name, comparison, values[0]);
    return test_format("%s %s %s", column, comparison[0] == '~' ? "IS NOT" : comparison, literal(values[0]));
}

/* The same seed makes the same query. */
static gem_query *some_query(uint64_t from, char **clauses)
{
    gem_query *query = gem_select("items");
    char *order = "id";

    seed = from;
    *clauses = "FROM items WHERE 1";
    for (int count = pick(4); count > 0; count--)
        *clauses = test_format("%s AND %s", *clauses, add_condition(query));
    if (pick(3) > 0)
        gem_order(query, some_terms(2, false, &order));
    *clauses = test_format("%s ORDER BY %s", *clauses, order);
    return query;
}

static void expect(gem_query *query, const char *answer, const char *statement)
{
    const char *wanted = sql(statement);

    if (strcmp(answer, wanted) != 0)
        ck_abort_msg("%s, which %s, gives %.300s and not %.300s", statement, gem_explain(query), answer,
                     wanted);
}

static char *all_pages(uint64_t from, int size)
{
    char *ids = test_format("%s", "");
    const char *place = NULL;
    char *ignored;

    for (int pages = 0; pages < 4; pages++) {
        gem_query *query = gem_limit(some_query(from, &ignored), size);
        const char *page = all_of(place != NULL ? gem_query_resume(query, place) : query, "id");
        if (page[0] == '\0')
            break;
        ids = talloc_asprintf_append(ids, "%s%s", pages > 0 ? " " : "", page);
        place = gem_query_place(query);
    }
    return ids;
}

static void compare_a_query(void)
{
    int size = 1 + pick(6);
    int choice = pick(6);
    uint64_t from = seed;
    char *clauses;
    gem_query *query = some_query(from, &clauses);
    const char *paged = clauses;

    if (pick(3) == 0) {
        int offset = pick(3);
        gem_offset(gem_limit(query, size), offset);
        clauses = test_format("%s LIMIT %d OFFSET %d", clauses, size, offset);
    }
    if (choice == 0) {
        expect(query, test_format("%lld", (long long)gem_count(query)),
               test_format("SELECT count(*) FROM (SELECT id %s)", clauses));
    } else if (choice == 1) {
        const char *field = fields[pick(3)];
        expect(query, test_format("%.1f", gem_as_double(gem_sum(query, field))),
               test_format("SELECT printf('%%.1f', total(%s)) FROM (SELECT * %s)", field, clauses));
    } else if (choice == 2) {
        char *text = "";
        size_t count;
        const gem_group *groups = gem_groups(query, "a", &count);
        for (size_t i = 0; i < count; i++)
            text = test_format("%s%s%s %lld", text, i > 0 ? " " : "",
                               groups[i].value.type == GEM_NIL ? "nil" : literal(groups[i].value),
                               (long long)groups[i].count);
        expect(query, text,
               test_format("SELECT a, count(*) FROM (SELECT * %s) GROUP BY a ORDER BY a", clauses));
    } else if (choice == 3) {
        expect(query, all_pages(from, size), test_format("SELECT id %s LIMIT %d", paged, 4 * size));
    } else {
        expect(query, all_of(query, "id"), test_format("SELECT id %s", clauses));
    }
    gem_query_close(query);
}

static void end_transaction(bool commits)
{
    gem_use(first);
    sql(commits && gem_commit() ? "COMMIT; BEGIN" : "ROLLBACK; BEGIN");
    gem_abort();
}

/* Its last change was made some turns ago. */
static void take_rivals_turn(struct change *pending)
{
    end_transaction(true);
    gem_use(second);
    if (pending->statement != NULL && gem_commit() && !mirror(pending))
        ck_abort_msg("%s was committed on an old view", pending->statement);
    gem_abort();
    if (gem_guard(make_change, NULL, pending) != NULL)
        pending->statement = NULL;
    sql("COMMIT; BEGIN");
    IN(first, gem_abort());
}

static void take_builders_turn(struct preparation **preparation, bool *more)
{
    const char *failure = NULL;

    gem_use(third);
    if (*preparation == NULL) {
        declare_items();
        *preparation = preparation_new(test_context());
    } else if (gem_commit() && !*more) {
        preparation_end(*preparation);
        TALLOC_FREE(*preparation);
    }
    gem_abort();
    if (*preparation != NULL)
        *more = preparation_step(*preparation, BUILD_STEP, &failure);
    transaction_current()->after_commit = NULL;
    ck_assert_pstr_eq(failure, NULL);
    gem_use(first);
}

static void set_up(int fillers)
{
    cascades = pick(2) == 0;
    pair_is_unique = pick(3) == 0;
    rivals_login(GEM_SERIALIZABLE);
    declare_users();
    declare_items();
    blog_apply();
    ck_assert_int_eq(sqlite3_open(":memory:", &oracle), SQLITE_OK);
    sql(test_format("PRAGMA foreign_keys = ON; CREATE TABLE users (id INTEGER PRIMARY KEY);"
                    "CREATE TABLE items (id INTEGER PRIMARY KEY, a, b DEFAULT 1, real, text, code UNIQUE, "
                    "tags DEFAULT ',',"
                    " owner REFERENCES users ON DELETE %s); %s; BEGIN",
                    cascades ? "CASCADE" : "SET NULL",
                    pair_is_unique ? "CREATE UNIQUE INDEX pair ON items (a, text COLLATE NOCASE)" : ""));
    for (int i = 0; i < OWNERS; i++) {
        owners[i] = gem_get_int(new_user("owner"), "id");
        sql(test_format("INSERT INTO users VALUES (%lld)", (long long)owners[i]));
    }
    for (int i = 0; i < fillers; i++) {
        gem_object *item = gem_create("items", GEM_FIELD("b", i % 5));
        sql(test_format("INSERT INTO items (id, b) VALUES (%lld, %d)", (long long)gem_get_int(item, "id"),
                        i % 5));
    }
    for (int i = 0; i < 80; i++)
        change_both();
    end_transaction(true);
}

START_TEST(random_writes_and_queries_agree_with_sqlite)
{
    struct preparation *preparation = NULL;
    struct change pending = {0};
    bool more = true;

    seed = (uint64_t)_i + 1;
    set_up(_i % 5 == 0 ? BUILD_AT_ONCE + 300 : 0);
    for (int turn = 0; turn < TURNS; turn++) {
        int choice = pick(20);
        if (turn == TURNS / 2 && _i % 3 == 0) {
            test_kill_stone();
            IN(second, gem_abort());
            IN(third, gem_abort());
            TALLOC_FREE(preparation);
            pending.statement = NULL;
            end_transaction(false);
        } else if (choice < 4) {
            change_both();
        } else if (choice == 4) {
            end_transaction(pick(3) > 0);
        } else if (choice < 7) {
            take_rivals_turn(&pending);
        } else if (choice < 9) {
            take_builders_turn(&preparation, &more);
        } else {
            compare_a_query();
        }
    }
    end_transaction(true);
    gem_apply_declarations();
    expect(gem_select("items"), all_of(gem_select("items"), "id"), "SELECT id FROM items ORDER BY id");
    assert_verifies();
    sqlite3_close(oracle);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/differential");

    tcase_add_loop_test(test_case(suite, "random"), random_writes_and_queries_agree_with_sqlite, 0, SEEDS);
    return suite;
}
