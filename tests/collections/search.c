/* Text search and snippets. */
#include "db/collections/search.h"
#include "db/collections/records.h"
#include "db/core/value.h"
#include "db/objects/postings.h"
#include "tests/collections/blog.h"

static gem_declaration *declare_notes(void)
{
    gem_declaration *notes = gem_declare_collection("notes");

    gem_declare_field(notes, "title", "string");
    gem_declare_field(notes, "body", "text", .optional = true);
    gem_declare_field(notes, "tags", "list", .of = "string");
    gem_declare_field(notes, "score", "integer", .default_value = gem_int(0));
    return notes;
}

static void open_notes(gem_isolation isolation, const char *language)
{
    rivals_login(isolation);
    gem_declare_search(declare_notes(), "title, body, tags", language);
    blog_apply();
}

static gem_object *note(const char *title, const char *body)
{
    return gem_create("notes", GEM_FIELD("title", title), GEM_FIELD("body", body));
}

static gem_query *search(const char *text)
{
    return gem_search(gem_select("notes"), text);
}

#define ASSERT_FINDS(text, titles) ck_assert_str_eq(all_of(gem_order(search(text), "id"), "title"), titles)

static void add_samples(void)
{
    note("n1", "Green tea at the CAFÉ");
    note("n2", "I don't like green coffee, or tea");
    note("n3", "We don’t go running to the cafe");
    note("n4", "Привет, мир");
    note("n5", "私は東京に住んでいます。");
    note("n6", "昨日、東京タワーと東京都庁へ行きました");
    note("n7", "A happy run in 京都, dying to rest");
}

static void assert_samples_are_found(void)
{
    static const char *const searches[][2] = {
        {"Green tea", "n1 n2"}, {"\"green teas\"", "n1"}, {"“green tea”", "n1"},   {"\"tea green\"", ""},
        {"CAFÉ", "n1 n3"},      {"cafe", "n1 n3"},        {"don't", "n2 n3"},      {"DON’T", "n2 n3"},
        {"привет", "n4"},       {"прив*", "n4"},          {"東京", "n5 n6"},       {"京都", "n7"},
        {"東京タワー", "n6"},   {"runs", "n3 n7"},        {"runn*", "n3"},         {"run*", "n3 n7"},
        {"runn", ""},           {"happy*", "n7"},         {"happi*", ""},          {"happiness", "n7"},
        {"dyi*", "n7"},         {"died", "n7"},           {"\"green co*\"", "n2"}, {"tea OR coffee", "n2"},
        {"tea -coffee", "n2"},  {"\"green tea", "n1"},    {"tea milk", ""}};

    for (size_t i = 0; i < sizeof searches / sizeof *searches; i++) {
        const char *found = all_of(gem_order(search(searches[i][0]), "id"), "title");
        ck_assert_msg(strcmp(found, searches[i][1]) == 0, "%s found \"%s\"", searches[i][0], found);
    }
}

START_TEST(words_phrases_and_prefixes_find_their_text_before_and_after_the_commit)
{
    open_notes(GEM_SERIALIZABLE, NULL);
    add_samples();
    assert_samples_are_found();
    test_commit();
    assert_samples_are_found();
    assert_verifies();
}

START_TEST(a_change_of_language_builds_the_index_anew)
{
    open_notes(GEM_SNAPSHOT, "none");
    note("a", "elles sont chantées, l'été");
    test_commit();
    ASSERT_FINDS("chanter", "");
    gem_declare_search(declare_notes(), "body", "french");
    blog_apply();
    ASSERT_FINDS("chanter ete", "a");
    ASSERT_FINDS("chantees", "a");
    assert_verifies();
}

START_TEST(a_phrase_stays_within_one_field_or_element)
{
    open_notes(GEM_SNAPSHOT, NULL);

    gem_object *record = note("red", "fox blue");
    gem_set(record, "tags", words("whale song"));
    ASSERT_FINDS("red fox whale song", "red");
    ASSERT_FINDS("\"red fox\"", "");
    ASSERT_FINDS("\"blue whale\"", "");
    ASSERT_FINDS("\"whale song\"", "");
    test_commit();
    gem_add(gem_get_object(record, "tags"), "bird song");
    ASSERT_FINDS("\"bird song\"", "red");
    ck_assert_str_eq(gem_snippet(record, "tags", "\"whale song\" bird"),
                     "whale, song, <mark>bird</mark> song");
}

START_TEST(the_best_come_first_and_filters_orders_and_pages_apply)
{
    open_notes(GEM_SNAPSHOT, NULL);
    gem_set(note("long", "tea and many other words that say little"), "score", 2);
    note("short", "tea time");
    gem_set(note("twice", "tea tea"), "score", 1);
    note("none", "coffee");
    ck_assert_str_eq(all_of(search("tea"), "title"), "twice short long");
    ck_assert_str_eq(all_of(gem_where(search("tea"), "score", ">", 0), "title"), "twice long");
    ck_assert_str_eq(all_of(gem_order(search("tea"), "score desc"), "title"), "long twice short");
    ck_assert_str_eq(all_of(gem_limit(gem_offset(search("tea"), 1), 1), "title"), "short");
    ck_assert_int_eq(gem_count(search("tea")), 3);
    ck_assert_int_eq(gem_count(gem_offset(search("tea"), 1)), 2);
    ck_assert_int_eq(gem_count(gem_where(search("tea"), "score", ">", 1)), 1);
    ck_assert_int_eq(gem_sum(search("tea"), "score").integer, 3);

    gem_query *page = gem_limit(search("tea"), 1);
    gem_query_next(page);
    ck_assert_str_eq(all_of(gem_query_resume(search("tea"), gem_query_place(page)), "title"), "short long");
}

START_TEST(a_record_that_stops_matching_during_a_search_does_not_come)
{
    open_notes(GEM_SNAPSHOT, NULL);
    note("a", "tea");

    gem_object *later[] = {note("b", "tea"), note("c", "tea"), note("d", "tea")};
    test_commit();

    gem_query *query = search("tea");
    gem_query_next(query);
    gem_set(later[0], "body", "milk");
    gem_delete(later[1]);
    gem_set(later[2], "body", "more teas");
    ck_assert_str_eq(all_of(query, "title"), "d");
}

START_TEST(writers_of_different_records_do_not_conflict_even_if_they_search)
{
    open_notes(GEM_SERIALIZABLE, NULL);
    add_samples();

    gem_object *one = note("one", "the same words");
    gem_object *other = note("other", "the same words");
    rivals_catch_up();
    IN(first, gem_set(one, "body", "the new words"), note("x", "a shared word"));
    IN(second, gem_set(other, "body", "the new words"), note("y", "a shared word, a team and a teapot"));
    IN(third, ck_assert_str_eq(all_of(search("green tea"), "title"), "n1 n2"); note("z", "a shared word"));
    IN(first, test_commit());
    IN(second, test_commit());
    IN(third, test_commit());
    ASSERT_FINDS("shared", "x y z");
    assert_verifies();
}

START_TEST(a_search_conflicts_with_a_commit_that_changes_its_matches)
{
    static const char *const cases[][2] = {{"tea", "more tea"},
                                           {"tea", "teas"},
                                           {"milk", "milk"},
                                           {"happiness", "happy"},
                                           {"mi*", "milk"},
                                           {"dyi*", "dying"},
                                           {"\"green tea\"", "green tea"},
                                           {"tea", "coffee"}};

    open_notes(GEM_SERIALIZABLE, NULL);

    gem_object *records[] = {note("a", "nothing"), note("b", "tea green")};
    rivals_catch_up();
    IN(second, gem_count(search(cases[_i][0])), gem_set(gem_root(), "seen", true));
    IN(first, gem_set(records[_i == 7], "body", cases[_i][1]), test_commit());
    IN(second, ck_assert(!gem_commit()));
}

START_TEST(writers_of_one_record_s_text_conflict_under_snapshot_isolation)
{
    open_notes(GEM_SNAPSHOT, NULL);

    gem_object *record = note("a", "one");
    rivals_catch_up();
    IN(first, gem_set(record, "body", "two"));
    IN(second, gem_add(gem_get_object(record, "tags"), "three"));
    IN(first, test_commit());
    IN(second, ck_assert(!gem_commit()));
    assert_verifies();
}

static char *repeated(const char *format, int count)
{
    struct buffer text = {.owner = test_context()};

    for (int i = 0; i < count; i++)
        buffer_add_text(&text, test_format(format, i));
    buffer_add_byte(&text, 0);
    return (char *)text.data;
}

MISUSE(count_matches, gem_count(search(data)))
MISUSE(unknown_language, gem_declare_search(declare_notes(), "title", "klingon"))
MISUSE(snippet_of_number, gem_snippet(data, "score", "a"))
MISUSE(snippet_of_nothing, gem_snippet(data, "bdy", "a"))
MISUSE(snippet_of_plain, gem_snippet(test_box(1), "value", "a"))

START_TEST(any_text_is_safe_and_the_limits_are_told)
{
    static const char *const empty[] = {"",         " ",        "*",       "\"",    "\"\"*",
                                        "\xff\xfe", "\xe2\x80", "() -+^:", "\u0301"};
    static const struct test_misuse misuses[] = {{snippet_of_number, GEM_USAGE_ERROR, "holds no text"},
                                                 {snippet_of_nothing, GEM_USAGE_ERROR, "body"},
                                                 {snippet_of_plain, GEM_TYPE_ERROR, "declared collection"},
                                                 {unknown_language, GEM_USAGE_ERROR, "\"klingon\""}};

    open_notes(GEM_SNAPSHOT, NULL);

    gem_object *record = note("a", "tea");
    for (size_t i = 0; i < sizeof empty / sizeof *empty; i++) {
        ck_assert_str_eq(all_of(search(empty[i]), "title"), "");
        ck_assert_int_eq(gem_count(search(empty[i])), 0);
        ck_assert_str_eq(gem_snippet(record, "body", empty[i]), "tea");
    }
    ASSERT_FINDS("\xfftea\xc3", "a");
    ASSERT_FINDS(repeated("tea ", GEM_SEARCH_WORD_LIMIT), "a");
    test_raises(count_matches, repeated("tea ", GEM_SEARCH_WORD_LIMIT + 1), GEM_VALIDATION_ERROR,
                "search must have at most 64 words");
    note("long", repeated("é", 5000));
    note("many", repeated("w%d ", GEM_SEARCH_TERM_LIMIT + 1));
    note("often", repeated("again and ", 5000));
    test_commit();
    ASSERT_FINDS(repeated("É", 5000), "long");
    ASSERT_FINDS("w1* \"w49999 w50000\"", "many");
    ASSERT_FINDS("\"and again and\"", "often");
    test_raises(count_matches, "w*", GEM_VALIDATION_ERROR, "too many words begin with");
    ASSERT_MISUSES(misuses, record);
}

START_TEST(a_snippet_is_escaped_and_shows_the_part_with_the_most_clauses)
{
    open_notes(GEM_SNAPSHOT, NULL);
    ck_assert_str_eq(
        gem_snippet(note("a", "<b>Green  teas</b> & \"Ann's\" CAFÉ."), "body", "\"green tea\" caf* b"),
        "&lt;<mark>b</mark>&gt;<mark>Green  teas</mark>&lt;/<mark>b</mark>&gt; &amp; "
        "&quot;Ann&#39;s&quot; <mark>CAFÉ</mark>.");
    ck_assert_str_eq(gem_snippet(note("a", "私は東京に住む"), "body", "東京"), "私は<mark>東京</mark>に住む");
    ck_assert_str_eq(gem_snippet(gem_create("notes", GEM_FIELD("title", "tea")), "body", "tea"), "");

    gem_object *record =
        note("a", test_format("tea tea tea %smilk in tea%s", repeated("x ", 300), repeated(" y", 300)));
    ck_assert_str_eq(
        gem_snippet(record, "body", "tea milk"),
        test_format("…%s<mark>milk</mark> in <mark>tea</mark>%s…", repeated("x ", 6), repeated(" y", 21)));
    ck_assert_str_eq(gem_snippet(record, "body", "absent"),
                     test_format("tea tea tea%s…", repeated(" x", 27)));
    ck_assert_str_eq(gem_snippet(note("a", test_format("%stea", repeated("—", 500))), "body", "tea"),
                     test_format("%s…<mark>tea</mark>", repeated("—", 33)));
}

START_TEST(records_that_were_adopted_under_any_keys_are_found)
{
    const gem_value keys[] = {gem_int(-5),
                              gem_int(0),
                              gem_int(256),
                              gem_int(1LL << 40),
                              gem_string(""),
                              gem_string("a"),
                              gem_string(repeated("k", GEM_KEY_LIMIT))};

    rivals_login(GEM_SNAPSHOT);

    gem_object *dict = test_publish("notes", gem_new_dict());
    for (int i = 0; i < 7; i++) {
        gem_object *record = gem_new_object("Note");
        gem_set(record, "title", test_format("n%d", i));
        gem_set(record, "body", repeated("tea ", i + 1));
        gem_set(dict, keys[i], record);
    }
    test_commit();
    gem_declare_search(declare_notes(), "title, body", NULL);
    blog_apply();
    ck_assert_str_eq(all_of(search("tea"), "title"), "n6 n5 n4 n3 n2 n1 n0");
    ck_assert_str_eq(all_of(gem_limit(search("te*"), 3), "title"), "n6 n5 n4");
    assert_verifies();
}

static uint64_t index_of_words(void)
{
    struct collection notes = collection_open(transaction_current(), "notes");

    return search_find_index(&notes);
}

/* Makes the index look as if other libraries had taken the only word that begins with "old" for "olde". */
static void enter_as_other_libraries_would(uint64_t index)
{
    struct transaction *transaction = transaction_current();
    struct held_key end;
    struct held_key at;
    struct held_key room;

    ck_assert_ptr_nonnull(
        records_seek(transaction, range_of_prefix(&end, (struct key){index, (const uint8_t *)"\4old", 4}),
                     false, &at, READ_ASSERTED));

    struct slice tag = {at.bytes + 5, at.key.size - 5};
    records_delete(transaction, at.key);
    key_hold(&room, (struct key){index, (const uint8_t *)"\4olde", 6});
    records_put_values(transaction, key_extend(&room, tag), (gem_value[]){gem_int(1)}, 1);
    key_hold(&room, (struct key){index, SUMMARY_TERM.data, SUMMARY_TERM.size});

    struct reader summary =
        reader_of(record_slice(records_get(transaction, key_extend(&room, tag), READ_ASSERTED)));
    records_put_values(transaction, room.key, (gem_value[]){read_value(&summary), gem_int(1)}, 2);
}

START_TEST(entries_that_other_libraries_made_go_when_their_record_changes)
{
    open_notes(GEM_SNAPSHOT, NULL);
    add_samples();

    gem_object *record = note("a", "old tea");
    enter_as_other_libraries_would(index_of_words());
    test_commit();
    ASSERT_FINDS("olde*", "a");
    if (_i == 0)
        gem_set(record, "body", "old milk");
    else
        gem_delete(record);
    test_commit();
    ASSERT_FINDS("olde*", "");
    ASSERT_FINDS("old", _i == 0 ? "a" : "");
    assert_verifies();
}

START_TEST(an_index_of_other_libraries_serves_until_the_next_start_replaces_it)
{
    struct index index;

    open_notes(GEM_SNAPSHOT, NULL);

    struct found found = find_object(transaction_current(), handle_of(index_of_words()), READ_UNCHECKED);
    index_read(&found, &index);
    ASSERT_CONTAINS(index.name, "; words of english, by rules 1, ICU ");
    gem_drop_index(handle_of(index.collection), index.name);
    index.name[strlen(index.name) - 1] = '?';
    index_create(transaction_current(), &index);
    add_samples();
    test_commit();
    ck_assert_uint_eq(index_of_words(), index.id);
    assert_samples_are_found();

    gem_declare_search(declare_notes(), "title, body, tags", NULL);
    blog_apply();
    ck_assert_uint_ne(index_of_words(), index.id);
    ck_assert_ptr_null(gem_index(handle_of(index.collection), index.name));
    assert_samples_are_found();
}

START_TEST(an_import_of_an_export_can_be_searched)
{
    const char *file = test_format("%s/export", test_folder());
    struct test_home *other = test_home_new();

    open_notes(GEM_SNAPSHOT, NULL);
    add_samples();
    test_commit();
    test_write_file(file, GEMPOOL_OK(test_repository(), "export"));
    GEMPOOL_OK(other, "import", file);
    ASSERT_CONTAINS(GEMPOOL_OK(other, "verify"), "found no damage");

    gem_session *session = gem_login(other->path);
    assert_samples_are_found();
    gem_delete(gem_query_next(search("привет")));
    test_commit();
    ASSERT_CONTAINS(GEMPOOL_OK(other, "verify"), "found no damage");
    enter_as_other_libraries_would((note("a", "old"), index_of_words()));
    test_commit();
    ck_assert_int_ne(GEMPOOL(other, "verify").status, 0);
    gem_logout(session);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/search");
    TCase *tests = test_case(suite, "search");

    tcase_add_test(tests, words_phrases_and_prefixes_find_their_text_before_and_after_the_commit);
    tcase_add_test(tests, a_change_of_language_builds_the_index_anew);
    tcase_add_test(tests, a_phrase_stays_within_one_field_or_element);
    tcase_add_test(tests, the_best_come_first_and_filters_orders_and_pages_apply);
    tcase_add_test(tests, a_record_that_stops_matching_during_a_search_does_not_come);
    tcase_add_test(tests, writers_of_different_records_do_not_conflict_even_if_they_search);
    tcase_add_loop_test(tests, a_search_conflicts_with_a_commit_that_changes_its_matches, 0, 8);
    tcase_add_test(tests, writers_of_one_record_s_text_conflict_under_snapshot_isolation);
    tcase_add_test(tests, any_text_is_safe_and_the_limits_are_told);
    tcase_add_test(tests, a_snippet_is_escaped_and_shows_the_part_with_the_most_clauses);
    tcase_add_test(tests, records_that_were_adopted_under_any_keys_are_found);
    tcase_add_loop_test(tests, entries_that_other_libraries_made_go_when_their_record_changes, 0, 2);
    tcase_add_test(tests, an_index_of_other_libraries_serves_until_the_next_start_replaces_it);
    tcase_add_test(tests, an_import_of_an_export_can_be_searched);
    return suite;
}
