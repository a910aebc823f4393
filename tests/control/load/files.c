/* What `gempool load` makes of each kind of file, what it refuses, and the CSV that it reads back. */
#include <sodium.h>
#include <sqlite3.h>

#include "tests/control/load/shop.h"

#define TIMES "2024-01-02T03:04:05.000Z,2024-01-02T03:04:05.000Z"
#define HEADER                                                                                               \
    "\xef\xbb\xbfid,created_at,updated_at,name,note,stock,unit_price,sold,due,tags,extra,owner,parent\r\n"

static const char *items_as_csv(void)
{
    gem_abort();
    return test_format("%s", gem_query_csv(gem_select("items"), NULL));
}

static void assert_the_two_items(void)
{
    ck_assert_str_eq(items_as_csv(),
                     HEADER "1," TIMES
                            ",Café,\"a, \"\"b\"\"\nc\",1200,2.5,true,2025-04-25T00:00:00.000Z,\"[]\",,,\r\n"
                            "2," TIMES ",Tea,,7,,false,,\"[]\",,,\r\n");
}

static void assert_refused(struct test_outcome outcome, const char *message)
{
    ASSERT_CONTAINS(outcome.err, message);
    ASSERT_CONTAINS(outcome.err, "Nothing was loaded.");
    ck_assert_int_eq(outcome.status, 1);
    ck_assert_int_eq(stored("items"), 0);
}

#define AT "2024-01-02T03:04:05Z"
#define NOTE "\"a, \"\"b\"\"\nc\""
#define JSON_1                                                                                               \
    "{\"id\":1,\"created_at\":\"" AT "\",\"name\":\"Café\",\"note\":\"a, \\\"b\\\"\\nc\",\"stock\":1200,"   \
    "\"unit_price\":2.5,\"sold\":true,\"due\":\"2025-04-25\"}"
#define JSON_2 "{\"id\":\"2\",\"createdAt\":1704164645,\"name\":\"Tea\",\"note\":null,\"sold\":false}"

static const char *const alike[] = {
    "id,created_at,name,note,stock,unit_price,sold,due\n1," AT ",Café," NOTE
    ",1200,2.5,true,2025-04-25\n2," AT ",Tea,,,,false,",
    "\xef\xbb\xbf\"ID\",Created At, Name ,NOTE,Stock,Unit Price,Sold,Due,,\r\n1,2024-01-02 "
    "03:04:05,Café," NOTE ",\"1,200.00\",2.50,TRUE,4/25/2025,,\r\n\r\n2," AT
    ",Tea,\"\",,,FALSE,\r\n,,,,,,,,,\r\n,,,,,,,,,\r\n",
    "id;created_at;name;note;stock;unit_price;sold;due\r1;2024/01/02 3:04:05 AM;Café;" NOTE
    ";1 200;2,5;yes;25.04.2025\r2;" AT ";Tea;;;;no;\r",
    "\nid\tcreated_at\tname\tnote\tstock\tunit_price\tsold\tdue\n1\t" AT "\tCafé\t" NOTE
    "\t1200\t2.5\t1\t25-Apr-2025\n2\t" AT "\tTea\t\t\t\t0\t\n",
    "sep=^\r\nid^created_at^name^note^stock^unit_price^sold^due\r\n1^" AT "^Café^" NOTE
    "^1200^2.5^true^2025-04-25\r\n2^" AT "^Tea^^^^false^\r\n",
    "id, created_at, name, note, stock, unit_price, sold, due\n1, " AT ", Café, " NOTE
    ", 1200, 2.5, true, 2025-04-25\n2, " AT ", Tea, , , , false, \n",
    "\xef\xbb\xbf [\r\n" JSON_1 ",\r\n" JSON_2 "\r\n]\r\n",
    JSON_1 "\n\n" JSON_2,
};

START_TEST(files_that_say_the_same_load_the_same)
{
    ck_assert_str_eq(LOAD_OK("items", file_with("items", alike[_i])), "Loaded 2 records into items.\n");
    assert_the_two_items();
}
END_TEST

static const char *const refusals[][2] = {
    {"name,stock\na,1\nb,\"1,234\"\n", "row 3, column 2 (stock): \"1,234\" is ambiguous"},
    {"name,stock\na,1.000\n", "row 2, column 2 (stock): \"1.000\" is ambiguous"},
    {"name;unit_price\na;1.234\n", "row 2, column 2 (unit_price): \"1.234\" is ambiguous"},
    {"name\tunit_price\na\t1.234\nb\t2,5\n", "row 2, column 2 (unit_price): \"1.234\" is ambiguous"},
    {"name,stock\na,1.23457E+15\n", "may have been rounded"},
    {"name,due\r\n\r\na,03/04/2025\r\n", "row 3, column 2 (due): \"03/04/2025\" is ambiguous"},
    {"name,due\na,45678\n", "row 2, column 2 (due): due must be a time"},
    {"name,due\na,31/02/2025\n", "row 2, column 2 (due): due must be a time"},
    {"name,due\na,25/04/25\n", "row 2, column 2 (due): due must be a time"},
    {"name,Stokc\na,1\n", "row 1, column 2 (Stokc): items has no field \"Stokc\": did you mean stock?"},
    {"name,stock,Name\na,1,b\n", "row 1, column 3 (Name): it repeats column 1 (name)"},
    {"stock\n1\n", "there is no column for name, which is required"},
    {"name,note,stock\na,\"x\ny\",1\nb,c\n", "row 3, column 3 (stock): the row ends after 2 of 3 cells"},
    {"name,stock\na,1,234\n", "row 2, column 3: this column has no name"},
    {"name,note\na,caf\xe9\n", "row 2, column 2 (note): the text is not UTF-8"},
    {"name,note\na,\"open\nb,c\n", "row 2, column 2 (note): the file ends before"},
    {"name,note\na,\"x\"y\n", "row 2, column 2 (note): a quote is out of place"},
    {"name,tags\na,\"x, y\"\n", "row 2, column 2 (tags): \"x, y\" may be one element or several"},
    {"name,extra\na,{x\n", "row 2, column 2 (extra): extra must be JSON"},
    {"name,owner\na,5\n", "row 2, column 2 (owner): owner must be a record of users (it is \"5\")"},
    {"name,stock\n,1\n", "row 2, column 1 (name): name is required"},
    {"name\na\nb\na\n", "row 4, column 1 (name): name is already taken"},
    {"id,name\n1,a\n1,b\n", "row 3, column 1 (id): id is already taken"},
    {"id,name\n1.5,a\n", "row 2, column 1 (id): \"1.5\" is a number"},
    {"id,name,parent\n1,a,2\n2,b,3\n", "row 3, column 3 (parent): parent must be a record of items"},
    {"", "is empty"},
    {"PK\3\4", "save it as CSV"},
    {"[{\"name\":\"a\"},\n{\"name\":\"b\",\"stock\":1.5}]", "row 2, column stock: stock must be an integer"},
    {"[{\"name\":\"a\"},\n{\"name\":\"b\"}", "line 2: the file ends too soon"},
    {"[{\"name\":\"a\"},\n7]", "line 2: a row must be an object"},
    {"[{\"name\":\"a\"}]\n[]", "line 2: there is more after the array"},
    {"{\"name\":\"a\"}\n{\"name\":\"b\",\"name\":\"c\"}\n", "line 2: duplicate object key"},
    {"{\"name\":\"a\",\"Name\":\"b\"}\n", "line 1, column Name: it repeats the column name"},
    {"{\"name\":\"a\"}\n{\"name\":\"b\",\"tag\":[]}\n",
     "line 2, column tag: items has no field \"tag\": did you mean tags?"},
    {"{\"name\":\"caf\xe9\"}\n", "line 1: the text is not UTF-8"},
};

START_TEST(what_is_wrong_or_ambiguous_is_refused_with_its_place)
{
    for (size_t i = 0; i < sizeof refusals / sizeof *refusals; i++)
        assert_refused(LOAD("items", file_with("items", refusals[i][0])), refusals[i][1]);
    assert_refused(LOAD("itmes", file_with("items", "name\na\n")), "did you mean items?");
    assert_refused(LOAD("items", test_folder()), "Is a directory");
    ck_assert_int_eq(LOAD("items", "-", "--dates", "ymd").status, 2);
    ck_assert_int_eq(GEMPOOL(home, "load", "shpo", "items", "-").status, 1);
}
END_TEST

START_TEST(the_problems_of_all_rows_come_at_once)
{
    struct test_outcome outcome =
        LOAD("items", file_with("items", "name,stock,sold\na,x,y\nb,1,true\n,2,no\n"));

    assert_refused(outcome, "has 3 problems");
    ASSERT_CONTAINS(outcome.err, "row 2, column 3 (sold): sold must be true or false (it is \"y\")");
    ASSERT_CONTAINS(outcome.err, "row 4, column 1");
}
END_TEST

START_TEST(options_settle_what_is_ambiguous)
{
    const char *path =
        file_with("items", "id;Title;junk;stock;unit_price;due\n1;Caf\xe9;x;1.234;1,234;03/04/2025\n");

    LOAD_OK("items", path, "--rename", "title=name", "--skip", "junk", "--decimal", "comma", "--dates", "dmy",
            "--encoding", "windows-1252");
    ASSERT_CONTAINS(items_as_csv(), ",Café,,1234,1.234,,2025-04-03T00:00:00.000Z,");
    LOAD_OK("items", file_with("more", "name,stock,due\nb,\"1,234\",03/04/2025\n"), "--decimal", "point",
            "--dates", "mdy");
    ASSERT_CONTAINS(items_as_csv(), ",b,,1234,,,2025-03-04T00:00:00.000Z,");
    ASSERT_CONTAINS(LOAD("items", file_with("more", "name,unit_price\nc,2.5\n"), "--decimal", "comma").err,
                    "is no number with a decimal comma");
}
END_TEST

START_TEST(a_pipe_is_read_in_the_encoding_that_is_named)
{
    const char *command = test_format("iconv -f UTF-8 -t UTF-16 %s | %s --home %s load shop items -",
                                      file_with("items", alike[0]), test_built("gempool"), home->path);

    assert_refused(TEST_RUN("sh", "-c", command), "--encoding");
    test_succeeded(TEST_RUN("sh", "-c", test_format("%s --encoding UTF-16", command)), command);
    assert_the_two_items();
}
END_TEST

static void run_sql(const char *path, const char *sql)
{
    sqlite3 *database;

    ck_assert_int_eq(sqlite3_open(path, &database), SQLITE_OK);
    ck_assert_int_eq(sqlite3_exec(database, sql, NULL, NULL, NULL), SQLITE_OK);
    sqlite3_close(database);
}

START_TEST(sqlite_gives_its_only_table_or_the_one_that_is_named)
{
    const char *path = test_format("%s/old.db", test_folder());

    run_sql(
        path,
        "CREATE TABLE people (id INTEGER PRIMARY KEY, email); INSERT INTO people VALUES (9, 'a@b.example')");
    LOAD_OK("users", path);
    run_sql(path, "CREATE TABLE \"old \"\"goods\" (id, created_at, name, note, stock, unit_price, sold, due);"
                  "INSERT INTO \"old \"\"goods\" VALUES (1, '2024-01-02 03:04:05', 'Café', 'a, \"b\"\nc', "
                  "1200, 2.5, 1, "
                  "'2025-04-25'), (2, 1704164645, 'Tea', NULL, NULL, NULL, 0, NULL)");
    assert_refused(LOAD("items", path), "give --table and one of old \"goods, people");
    LOAD_OK("items", path, "--table", "old \"goods");
    assert_the_two_items();
    run_sql(path, "CREATE TABLE Items (name, owner_id, tags); INSERT INTO Items VALUES (33, 9, '[\"x\"]')");
    LOAD_OK("items", path);
    ASSERT_CONTAINS(items_as_csv(), ",'33,,7,,,,\"[\"\"x\"\"]\",,9,\r\n");
}
END_TEST

START_TEST(ids_are_kept_so_that_refs_lead_to_other_files_and_to_later_rows)
{
    LOAD_OK("users", file_with("users", "id,email\n900000,a@b.example\nann,ann@b.example\n"));
    LOAD_OK("items", file_with("items", "id,name,owner\n1.0,a,900000.0\n2,b,ann\n"));
    LOAD_OK("rings", file_with("rings", "id,next,others,updated_at\n1,2,\"[3,1]\"," AT "\n2,1,,\n3,3,1,\n"));
    gem_abort();
    ck_assert(gem_get_object(gem_record("items", 1), "owner") == gem_record("users", 900000));
    ck_assert_str_eq(gem_get_string(gem_get_object(gem_record("items", 2), "owner"), "id"), "ann");
    ck_assert(gem_get_object(gem_record("rings", 1), "next") == gem_record("rings", 2));
    ck_assert(gem_get_object(gem_record("rings", 3), "next") == gem_record("rings", 3));
    ck_assert_int_eq(gem_count(gem_where(gem_select("rings"), "others", "has", 1)), 2);
    ck_assert_int_eq(gem_get_int(gem_record("rings", 1), "updated_at"), 1704164645);
    ck_assert_int_gt(gem_get_int(gem_create("users", GEM_FIELD("email", "c@b.example")), "id"), 900000);
    ASSERT_CONTAINS(LOAD("items", file_with("items", "id,name\n3,c\n2,d\n4,a\n")).err, "has 2 problems");
    GEMPOOL_OK(home, "verify");
}
END_TEST

START_TEST(passwords_are_hashed_unless_they_are_said_to_be_hashes)
{
    LOAD_OK("users", file_with("users", "id,email,password\n1,a@b.example, secret\n"));
    gem_abort();

    const char *hash = test_format("%s", gem_get_string(gem_record("users", 1), "password"));
    const char *hashes = file_with("hashes", test_format("id,email,password\n2,b@b.example,\"%s\"\n", hash));
    ck_assert_int_ge(sodium_init(), 0);
    ck_assert_int_eq(crypto_pwhash_str_verify(hash, " secret", strlen(" secret")), 0);
    ASSERT_CONTAINS(LOAD("users", hashes).err, "looks like a hash");
    LOAD_OK("users", hashes, "--hashed");
    gem_abort();
    ck_assert_str_eq(gem_get_string(gem_record("users", 2), "password"), hash);

    struct test_outcome plain =
        LOAD("users", file_with("users", "email,password\nc@b.example,secret\n"), "--hashed");
    ASSERT_CONTAINS(plain.err, "must be an Argon2 hash");
    ck_assert_ptr_null(strstr(plain.err, "secret"));
}
END_TEST

static const char *const texts[][2] = {{"=1+1", "'=1+1"},
                                       {"+47 22", "'+47 22"},
                                       {"-x", "'-x"},
                                       {"@a", "'@a"},
                                       {" =1", "\"' =1\""},
                                       {"\tx", "\"'\tx\""},
                                       {"007", "'007"},
                                       {"1e5", "'1e5"},
                                       {"3/4", "'3/4"},
                                       {"TRUE", "'TRUE"},
                                       {"'=1", "''=1"},
                                       {"'Tis", "'Tis"},
                                       {"", "'"},
                                       {" ", "\"' \""},
                                       {"'", "''"},
                                       {"a;=1", "\"a;=1\""},
                                       {"x\r\n\"y\" ", "\"x\r\n\"\"y\"\" \""},
                                       {"東京", "東京"}};

START_TEST(csv_keeps_text_as_text_and_loads_back_the_same)
{
    const size_t count = sizeof texts / sizeof *texts;

    LOAD_OK("items",
            file_with("items",
                      "{\"id\":\"x\",\"name\":\"all\",\"stock\":-3,\"unit_price\":1.234,\"cost\":424242,"
                      "\"due\":1.5,\"tags\":[\"=a\",\"b,c\"],\"parent\":\"x\","
                      "\"extra\":{\"a\":[1,null,{},[]],\"b\":\"q\\\"\"}}\n"
                      "{\"name\":\"scalar\",\"extra\":\"=text\"}"));
    gem_abort();
    for (size_t i = 0; i < count; i++)
        gem_create("items", GEM_FIELD("name", texts[i][0]), GEM_FIELD("note", texts[i][0]));
    ck_assert(gem_commit());

    const char *csv = items_as_csv();
    ck_assert_str_eq(GEMPOOL_OK(home, "csv", "shop", "items"), csv);
    ck_assert_str_eq(GEMPOOL_OK(home, "shell", "-e", "local _ = io.write(gem.collection('items'):csv())"),
                     csv);
    ck_assert_ptr_null(strstr(csv, "424242"));
    ASSERT_CONTAINS(csv, "\"{\"\"a\"\":[1,null,{},[]],\"\"b\"\":\"\"q\\\"\"\"\"}\",,x\r\n");
    for (size_t i = 0; i < count; i++)
        ASSERT_CONTAINS(csv, test_format("Z,%s,%s,7,", texts[i][1], texts[i][1]));
    for (gem_object *item; (item = gem_query_next(gem_select("items"))) != NULL;)
        gem_delete(item);
    ck_assert(gem_commit());
    LOAD_OK("items", file_with("items.csv", csv));
    ck_assert_str_eq(items_as_csv(), csv);
    for (size_t i = 0; i < count; i++)
        ck_assert_str_eq(
            gem_get_string(gem_query_next(gem_where(gem_select("items"), "name", "=", texts[i][0])), "note"),
            texts[i][0]);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("load: files");
    TCase *tests = test_case(suite, "files");

    tcase_add_checked_fixture(tests, shop_open, NULL);
    tcase_add_loop_test(tests, files_that_say_the_same_load_the_same, 0, sizeof alike / sizeof *alike);
    tcase_add_test(tests, what_is_wrong_or_ambiguous_is_refused_with_its_place);
    tcase_add_test(tests, the_problems_of_all_rows_come_at_once);
    tcase_add_test(tests, options_settle_what_is_ambiguous);
    tcase_add_test(tests, a_pipe_is_read_in_the_encoding_that_is_named);
    tcase_add_test(tests, sqlite_gives_its_only_table_or_the_one_that_is_named);
    tcase_add_test(tests, ids_are_kept_so_that_refs_lead_to_other_files_and_to_later_rows);
    tcase_add_test(tests, passwords_are_hashed_unless_they_are_said_to_be_hashes);
    tcase_add_test(tests, csv_keeps_text_as_text_and_loads_back_the_same);
    return suite;
}
