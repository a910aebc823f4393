/* What `gempool import` takes and refuses, and that a refused or interrupted one changes nothing. */
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/data/parser.h"
#include "tests/control/data/ledger.h"

/* In these texts ' stands for ". */
/* clang-format off */
#define HEADING "{'format':'gempool export','version':2}\n"
#define DICT "{'id':300,'kind':'dict'}\n"
#define THING(id, slots) "{'id':" #id ",'kind':'object','class':'Thing','slots':" slots "}\n"
#define INDEX(id, of, paths) "{'id':" #id ",'kind':'index','of':{'ref':" #of "},'unique':true,'name':'i','paths':'" paths "'}\n"

static const char sample[] = HEADING
    "{'id':1,'kind':'dict'}\n"
    "{'in':1,'key':'things','value':{'ref':300}}\n"
    DICT
    "{'in':300,'key':-1,'value':{'ref':302}}\n"
    "{'in':300,'key':'z','value':{'ref':301}}\n"
    THING(301, "{'n':1.0,'b':{'bytes':'AP8='},'peer':{'ref':302}}")
    THING(302, "[['n',-0.0],['a\\u0000b',{'double':'-inf'}],['peer',{'ref':301}]]")
    INDEX(303, 300, "n")
    "{'end':true,'lines':10,'highest_id':303}\n";

/* clang-format on */

static struct test_home *home;

static char *quoted(const char *text)
{
    char *copy = test_format("%s", text);

    for (char *at = copy; (at = strchr(at, '\'')) != NULL;)
        *at = '"';
    return copy;
}

static char *file_of(const char *text)
{
    test_write_file(site_file("input"), quoted(text));
    return site_file("input");
}

static void name_home(void)
{
    home = test_repository();
}

START_TEST(a_file_reads_the_same_however_it_was_saved)
{
    static const char *const commands[] = {
        "\"$G\" import input", "(printf '\\357\\273\\277'; sed 's/$/\\r/' input) | \"$G\" import -",
        "head -c -1 input | \"$G\" import /dev/stdin", "sed 'G; s/\":/\": /' input | \"$G\" import -",
        /* Lines and keys in another order. */
        "for n in 1 9 8 7 4 6 5 2 3 10; do sed -n ${n}p input; done | \"$G\" import -"};

    file_of(sample);
    ASSERT_CONTAINS(
        shell(test_format("G='%s'; export GEMPOOL_HOME=home0; %s", test_built("gempool"), commands[_i])),
        "imported 4 objects");
    ck_assert_str_eq(GEMPOOL_OK(home, "export"), quoted(sample));
    test_login(GEM_SNAPSHOT);

    gem_object *thing = gem_get_object(gem_index(gem_get_object(gem_root(), "things"), "i"), 1);
    ck_assert_uint_eq(gem_id(thing), 301);
    ck_assert(gem_equal(gem_get(thing, "n"), gem_double(1)) &&
              gem_equal(gem_get(thing, "b"), gem_bytes("\0\xff", 2)));
    ck_assert(gem_get_object(gem_get_object(thing, "peer"), "peer") == thing);
}
END_TEST

/* Such an index saw no slots in a dict and sorted a list by its id, so its elements could be like these. */
START_TEST(an_index_of_format_1_keeps_its_entries_and_sees_new_tables)
{
    GEMPOOL_OK(home, "import",
               file_of("{'format':'gempool export','version':1}\n"
                       "{'id':1,'kind':'dict'}\n{'in':1,'key':'things','value':{'ref':300}}\n" DICT
                       "{'in':300,'key':1,'value':{'ref':301}}\n{'in':300,'key':2,'value':{'ref':302}}\n"
                       "{'in':300,'key':3,'value':{'ref':304}}\n"
                       "{'id':301,'kind':'dict'}\n{'in':301,'key':'n','value':7}\n"
                       "{'id':302,'kind':'dict'}\n{'in':302,'key':'n','value':7}\n" INDEX(303, 300, "n")
                           THING(304, "{'n':{'ref':305}}") "{'id':305,'kind':'array'}\n"
                                                           "{'end':true,'lines':15,'highest_id':305}\n"));
    ck_assert_str_eq(GEMPOOL_OK(home, "shell", "-e",
                                "local things = gem.root.things\n"
                                "things[1].n, things[3].other, things[4] = 8, 1, {}\n"
                                "things[4].n = 9\n"
                                "assert(gem.commit())\n"
                                "print(gem.index(things, 'i'):find(9) == things[4], #things[2])"),
                     "true\t1\n");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "1 index");
}
END_TEST

/* Each comes between a heading and an end that are right. */
static const char *const bad_lines[][2] = {
    {"{'id':300,\n", "line 2: it is not valid JSON (column"},
    {"[1]\n", "line 2: it is not a JSON object"},
    {"{'ID':300}\n", "line 2: it has none of"},
    {"{'id':300,'kind':'set'}\n", "line 2: 'kind' must be object, array"},
    {"{'id':300,'kind':'dict','size':1}\n", "line 2: 'size' does not belong"},
    {"{'id':5,'kind':'dict'}\n", "line 2: ids below 256"},
    {"{'id':9007199254740993,'kind':'dict'}\n", "line 2: 'id' must be an integer from 1 to"},
    {DICT DICT, "line 3: an earlier line has object 300"},
    {DICT "{'in':301,'key':1,'value':1}\n", "line 3: an element must follow"},
    {DICT "{'in':300,'value':1}\n", "line 3: 'key' is missing"},
    {DICT "{'in':300,'key':1.5,'value':1}\n", "line 3: a dict"},
    {DICT "{'in':300,'key':1,'value':1}\n{'in':300,'key':2,'value':1}\n{'in':300,'key':1,'value':2}\n",
     "line 5: an earlier line has the same key"},
    {"{'id':300,'kind':'queue'}\n{'in':300,'value':null}\n", "line 3: 'value' cannot be nil"},
    {"{'id':300,'kind':'bag'}\n{'in':300,'value':1,'count':0}\n", "line 3: 'count' must be at least 1"},
    {THING(300, "{'a':{'ref':999}}") THING(301, "{}"), "line 2: it refers to object 999, which no line has"},
    {THING(300, "{'a':{'bytes':'AP8'}}"), "line 2: 'bytes' must be a string in base64"},
    {THING(300, "{'a':[1]}"), "line 2: a value must be"},
    {THING(300, "{'a':9223372036854775808}"), "too big integer"},
    {THING(300, "{'a':'\xff'}"), "line 2: it is not UTF-8 text"},
    {THING(300, "[['a',1],['a',2]]"), "line 2: two slots have the same name"},
    {DICT INDEX(301, 300, "a..b"), "line 3: an index has a name and up to 8 paths"},
    {THING(300, "{}") INDEX(301, 300, "a"), "line 3: an index must be of a dict or a bag, not an object"},
    {DICT INDEX(301, 300, "a") INDEX(302, 300, "b"),
     "line 4: the collection already has an index of that name"},
    {DICT "{'in':300,'key':1,'value':{'ref':302}}\n{'in':300,'key':2,'value':{'ref':302}}\n" INDEX(
         301, 300, "a") THING(302, "{'a':1}"),
     "line 5: the unique index 'i' has elements with the same a"},
};

static void assert_refused(const char *path, const char *message)
{
    struct test_outcome outcome = GEMPOOL(home, "import", path);

    ASSERT_REFUSED(outcome, quoted(message));
    ASSERT_CONTAINS(outcome.err, "Nothing was changed");
    ck_assert_str_eq(shell("ls -A home0/data"), "");
}

START_TEST(a_bad_line_is_named)
{
    int lines = 2;

    for (const char *at = bad_lines[_i][0]; *at != '\0'; at++)
        lines += *at == '\n';
    assert_refused(
        file_of(test_format(HEADING "%s{'end':true,'lines':%d,'highest_id':400}\n", bad_lines[_i][0], lines)),
        bad_lines[_i][1]);
}
END_TEST

START_TEST(a_file_that_is_not_a_whole_export_is_refused)
{
    static const char *const cases[][2] = {
        {"head -n 9 input", "line 10: the file is cut short"},
        {"head -c 200 input", "line 6: the file seems to be cut short"},
        {"sed 5d input", "line 9: the export had 10 lines, but there are 9"},
        {"cat input input", "line 11: there is more after"},
        {"sed 1s/2/3/ input", "line 1: the export has version 3"},
        {"gzip <input", "not a gempool export"},
        {"iconv -t UTF-16 input", "not UTF-8 text"},
        {"sed '3s/^/\\xe9/' input", "line 3: it is not UTF-8 text"},
        {"yes | tr -d '\\n' | head -c 99999", "more than 4096 bytes"},
        {":", "it is empty"}};

    file_of(sample);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        shell(test_format("%s >other", cases[i][0]));
        assert_refused(site_file("other"), cases[i][1]);
    }
    ASSERT_REFUSED(GEMPOOL(home, "import", site_file("missing")), "No such file");
    ASSERT_REFUSED(GEMPOOL(home, "import", test_folder()), "gempool restore");
}
END_TEST

static void ignore(void *data, struct key key, struct slice record)
{
    (void)data, (void)key, (void)record;
}

static bool has_none(void *data, struct key key)
{
    (void)data, (void)key;
    return false;
}

static void parse(void *input)
{
    struct parsed parsed;

    parse_export(test_context(), input, test_folder(), (struct sink){ignore, has_none, NULL}, &parsed);
}

START_TEST(no_beginning_of_an_export_passes_for_the_whole)
{
    char *text = quoted(sample);

    for (size_t size = 1; size <= strlen(text); size++) {
        FILE *input = fmemopen(text, size, "r");
        bool refused = gem_guard(parse, NULL, input) != NULL;
        fclose(input);
        if (refused != (size < strlen(text) - 1))
            ck_abort_msg("wrong about the first %zu bytes", size);
    }
}
END_TEST

static void write_and_stop(void)
{
    test_login(GEM_SNAPSHOT);
    ledger_write(0, 10);
    gem_logout(gem_use(NULL));
    home_stop(home);
}

START_TEST(a_repository_is_replaced_only_when_asked_and_is_kept)
{
    write_and_stop();
    ASSERT_REFUSED(GEMPOOL(home, "import", file_of(sample)), "--replace");
    ASSERT_REFUSED(GEMPOOL(home, "import", "--replace", file_of(HEADING)), "cut short");
    ledger_check(home, 10, 1);
    home_stop(home);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "import", "--replace", file_of(sample)), "data/replaced-");
    ck_assert_str_eq(GEMPOOL_OK(home, "export"), quoted(sample));

    struct test_home *other = test_home_new();
    shell("mkdir -m 700 home1; mv home0/data/replaced-* home1/data");
    ledger_check(other, 10, 1);
}
END_TEST

START_TEST(an_import_that_is_killed_leaves_the_repository_as_it_was)
{
    write_and_stop();
    ck_assert_int_eq(mkfifo(site_file("pipe"), 0600), 0);

    struct test_process import = GEMPOOL_SPAWN(home, "import", "--replace", site_file("pipe"));
    FILE *pipe = fopen(site_file("pipe"), "we");
    /* Enough for a few commits, all of which must have been read for the writes to return. */
    fputs(quoted(HEADING "{'id':1,'kind':'dict'}\n"), pipe);
    for (int i = 0; i < 10000; i++)
        fprintf(pipe, "{\"in\":1,\"key\":%d,\"value\":\"%01000d\"}\n", i, i);
    fflush(pipe);
    kill(import.pid, SIGKILL);
    ck_assert_int_eq(test_finish(import).status, 128 + SIGKILL);
    fclose(pipe);

    ledger_check(home, 10, 1);
    home_stop(home);
    GEMPOOL_OK(home, "import", "--replace", file_of(sample));
    ck_assert_str_eq(GEMPOOL_OK(home, "export"), quoted(sample));
    ck_assert_int_eq(file_size(home_file(home, "data/importing")), -1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("import");
    TCase *tests = test_case(suite, "import");

    tcase_add_checked_fixture(tests, name_home, NULL);
    tcase_add_loop_test(tests, a_file_reads_the_same_however_it_was_saved, 0, 5);
    tcase_add_test(tests, an_index_of_format_1_keeps_its_entries_and_sees_new_tables);
    tcase_add_loop_test(tests, a_bad_line_is_named, 0, sizeof bad_lines / sizeof *bad_lines);
    tcase_add_test(tests, a_file_that_is_not_a_whole_export_is_refused);
    tcase_add_test(tests, no_beginning_of_an_export_passes_for_the_whole);
    tcase_add_test(tests, a_repository_is_replaced_only_when_asked_and_is_kept);
    tcase_add_test(tests, an_import_that_is_killed_leaves_the_repository_as_it_was);
    return suite;
}
