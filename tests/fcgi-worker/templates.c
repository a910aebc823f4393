/* Templates follow Mustache over every kind of object, keep users' text as text, and stay within bounds. */
#include <gempool.h>
#include <math.h>
#include <stdlib.h>

#include "db/core/value.h"
#include "fcgi-worker/templates/library.h"
#include "fcgi-worker/templates/render.h"
#include "tests/support/home.h"
#include "tests/support/suite.h"

#define COUNT(array) (sizeof(array) / sizeof(array)[0])

static gem_object *data;

static gem_object *named(const char *name)
{
    gem_object *object = gem_new_object("Thing");

    gem_set(object, "name", name);
    return object;
}

static gem_object *adding(gem_object *collection, gem_value first, gem_value second)
{
    gem_add(collection, first);
    gem_add(collection, second);
    return collection;
}

static void make_data(void)
{
    gem_login(test_home_new()->path);
    data = named("top");

    gem_object *dict = gem_new_dict();
    gem_object *counter = gem_new_counter();
    gem_object *child = named("child");
    gem_set(dict, 7, named("z"));
    gem_set(dict, "k&", named("y"));
    gem_counter_add(counter, 3);
    gem_set(child, "html", gem_nil());
    gem_set(data, "dict", dict);
    gem_set(data, "index", gem_new_index(dict, "by name", "name"));
    gem_set(data, "counter", counter);
    gem_set(data, "child", child);
    gem_set(data, "self", data);
    gem_set(data, "list", adding(gem_new_array(), gem_string("a"), gem_string("b")));
    gem_set(data, "rows", adding(gem_new_array(), gem_get(data, "list"), gem_reference(gem_new_array())));
    gem_set(data, "queue", adding(gem_new_queue(), gem_int(2), gem_int(1)));
    gem_set(data, "bag", adding(gem_new_bag(), gem_string("x"), gem_string("x")));
    gem_set(data, "none", gem_new_dict());
    gem_set(data, "html", "<script>\"é' &</script>");
    gem_set(data, "lines", "1\n2");
    gem_set(data, "tag", "{{name}}");
    gem_set(data, "empty", "");
    gem_set(data, "zero", 0);
    gem_set(data, "real", 0.1);
    gem_set(data, "huge", -INFINITY);
    gem_set(data, "bytes", gem_bytes("\0\1\2", 3));
    gem_set(data, "nul", gem_string_sized("a\0<", 3));
    gem_set_bool(data, "yes", true);
    gem_set_bool(data, "no", false);
}

static void fill(void *filling)
{
    template_fill(filling);
}

static const char *const partials[][2] = {
    {"item.html", "[{{name}}]"},
    {"two", "a\n{{lines}}\n{{#yes}}\nb\n{{/yes}}\n"},
    {"outer", "o\n\t{{>two}}\n"},
    {"again", "{{>again}}"},
    {"layout", "<{{$title}}untitled{{/title}}|{{$body}}{{/body}}>"},
    {"middle", "{{<layout}}{{$title}}middle{{/title}}{{$body}}({{$inner}}{{/inner}}){{/body}}{{/layout}}"},
    {"faulty", "\n\n{{child}}"},
};

/* The page, or what was wrong. */
static const char *render_bytes(struct slice text)
{
    struct library *library = library_new(test_context());
    const char *error = library_add(library, "page.html", text);

    for (size_t i = 0; i < COUNT(partials); i++) {
        struct slice partial = {(const uint8_t *)partials[i][1], strlen(partials[i][1])};
        ck_assert_ptr_null(library_add(library, partials[i][0], partial));
    }
    if (error == NULL)
        error = library_link(library);

    struct filling filling = {library_find(library, "page.html"),
                              gem_reference(data),
                              true,
                              false,
                              NULL,
                              "/shop",
                              {.owner = library}};
    const gem_exception *exception = error == NULL ? gem_guard(fill, NULL, &filling) : NULL;
    if (exception != NULL)
        error = test_format("%s: %s", gem_exception_class(exception), gem_exception_message(exception));
    buffer_add_byte(&filling.output, '\0');

    const char *result = test_format("%s", error != NULL ? error : (const char *)filling.output.data);
    talloc_free(library);
    return result;
}

static const char *render(const char *text)
{
    return render_bytes((struct slice){(const uint8_t *)text, strlen(text)});
}

static const char *const pages[][2] = {
    {"", ""},
    {"{ a } }} {", "{ a } }} {"},
    {"{{html}}", "&lt;script&gt;&quot;é&#39; &amp;&lt;/script&gt;"},
    {"{{{html}}}{{& name }}", "<script>\"é' &</script>top"},
    {"{{tag}}|{{{tag}}}", "{{name}}|{{name}}"},
    {"{{zero}} {{real}} {{huge}} {{yes}} {{no}} {{bytes}} {{counter}}", "0 0.1 -Infinity true false AAEC 3"},
    {"[{{missing}}{{missing.name}}{{name.x}}{{list.2}}{{list.name}}{{queue.0}}]", "[]"},
    {"{{ child.name }} {{list.1}} {{dict.7.name}} {{dict.k&.name}}", "child b z y"},
    {"{{#child}}{{name}} {{zero}} [{{html}}]{{/child}}", "child 0 []"},
    {"{{#child}}[{{child.zero}}]{{/child}}", "[]"},
    {"{{#name}}<{{.}}>{{/name}}{{#yes}}{{name}}{{/yes}}{{#counter}}{{.}}{{/counter}}", "<top>top3"},
    {"{{#no}}1{{/no}}{{#zero}}2{{/zero}}{{#empty}}3{{/empty}}{{#none}}4{{/none}}{{#x}}5{{/x}}", ""},
    {"{{^no}}1{{/no}}{{^zero}}2{{/zero}}{{^empty}}3{{/empty}}{{^none}}4{{/none}}{{^x}}5{{/x}}", "12345"},
    {"{{^yes}}1{{/yes}}{{^list}}2{{/list}}{{^child}}3{{/child}}{{^index}}4{{/index}}{{^bag}}5{{/bag}}", ""},
    {"{{#list}}{{^@first}}, {{/@first}}{{@index}}/{{@number}}={{.}}{{/list}}", "0/1=a, 1/2=b"},
    {"{{#dict}}{{@key}}={{name}} {{@key.@url}};{{/dict}}", "7=z 7;k&amp;=y k%26;"},
    {"{{#index}}{{name}}{{/index}} {{#queue}}{{.}}{{/queue}} {{#bag}}{{.}}{{/bag}}", "yz 21 xx"},
    {"{{#rows}}({{#.}}{{.}}{{/.}}{{@size}}{{@index}}){{/rows}}", "(ab20)(01)"},
    {"{{#dict}}{{#name}}{{#list}}{{#list}}{{/list}}{{/list}}{{.}}{{@key}}{{/name}}{{/dict}}", "z7yk&amp;"},
    {"{{list.@size}}{{dict.@size}}{{bag.@size}}{{queue.@size}}{{none.@size}}{{counter.@size}}", "22220"},
    {"{{@prefix}}/?q={{html.@url}}&n={{nul.@url}}",
     "/shop/?q=%3Cscript%3E%22%C3%A9%27%20%26%3C%2Fscript%3E&n=a%00%3C"},
    {"a{{! one\n two }}b\n  {{! alone }}  \nc\n{{!end}}", "ab\nc\n"},
    {" {{#list}}\n {{.}}\n {{/list}}\n", " a\n b\n"},
    {"\xef\xbb\xbf{{#list}}\r\n{{.}}\r\n{{/list}}\r\nend\r\n", "a\r\nb\r\nend\r\n"},
    {"{{#list}}\r{{.}}\r{{/list}}\rend\r", "a\rb\rend\r"},
    {" {{#yes}} {{/yes}}\n {{empty}}\n", "  \n \n"},
    {"{{=<% %>=}}\n{{name}}<%name%><%{name}%><%={{ }}=%>{{name}}", "{{name}}toptoptop"},
    {"{{= | | =}}|#list||.||/list|", "ab"},
    {"{{=| |=}}|#dict||>item||/dict|", "[z][y]"},
    {"{{> item.html }}", "[top]"},
    {"  {{>outer}}\n.", "  o\n  \ta\n  \t1\n2\n  \tb\n."},
    {" -{{>two}}", " -a\n1\n2\nb\n"},
    {"{{<layout}}{{/layout}}", "<untitled|>"},
    {"{{<layout}}\n {{!why}}\n {{$body}}{{name}}{{/body}}\n{{/layout}}\n", "<untitled|top>"},
    {"{{<middle}}{{$inner}}i{{/inner}}{{/middle}}", "<middle|(i)>"},
    {"{{<middle}}{{$title}}mine{{/title}}{{/middle}}", "<mine|()>"},
    {"{{<layout}}{{$body}}{{<layout}}{{$body}}in{{/body}}{{/layout}}{{/body}}{{/layout}}",
     "<untitled|<untitled|in>>"},

    {"\n{{name", "page.html:2: a tag is not closed with }}"},
    {"{{{name}}", "page.html:1: a tag is not closed with }}}"},
    {"\r\n\r\n{{#a}}\r\n", "page.html:3: a is never closed"},
    {"{{#a}}\n{{/b}}", "page.html:2: {{/b}} does not close a, which line 1 opened"},
    {"{{!\n}}\n{{/a}}", "page.html:3: {{/a}} closes nothing"},
    {"{{#if x}}", "page.html:1: a tag holds one name, not \"if x\""},
    {"{{ }}", "page.html:1: a tag holds one name, not \"\""},
    {"{{a..b}}", "page.html:1: the name a..b has an empty part"},
    {"{{a.@key}}", "page.html:1: @key cannot follow a dot, as @size, @id and @url can"},
    {"{{=x=}}", "page.html:1: expected two delimiters of up to 16 bytes, as in {{=<% %>=}}"},
    {"ok\ncaf\xe9", "page.html:2: this is not UTF-8 text"},
    {"{{#no}}\n{{>absent}}{{/no}}", "page.html:2: there is no template called absent"},
    {"{{@absent}}", "page.html:1: nothing defines @absent"},
    {"{{<layout}}\n\nlost{{/layout}}",
     "page.html:3: this would never be shown: inside {{<layout}}, put it in a {{$block}}"},
    {"{{@index}}", "UsageError: page.html:1: @index is outside any loop. A section loops over a list or a "
                   "dict, and not a record"},
    {"{{>faulty}}", "TypeError: faulty:3: child is an object of class Thing, which has no text: name a slot, "
                    "or loop over a list or a dict"},
    {"{{>again}}", "LimitError: again:1: sections and partials are nested more than 128 deep"},
};

static void check_pages(void)
{
    for (size_t i = 0; i < COUNT(pages); i++) {
        const char *page = render(pages[i][0]);
        ck_assert_msg(strcmp(page, pages[i][1]) == 0, "%s gave %s", pages[i][0], page);
    }
    ck_assert_str_eq(render("{{self.@id}}"), test_format("%lu", (unsigned long)gem_id(data)));
}

START_TEST(pages_are_the_same_over_new_and_over_stored_objects)
{
    check_pages();
    gem_set(gem_root(), "data", data);
    ck_assert(gem_commit());
    check_pages();
}
END_TEST

static char *repeated(const char *text, size_t times)
{
    struct buffer buffer = {.owner = test_context()};

    while (times-- > 0)
        buffer_add_text(&buffer, text);
    buffer_add_byte(&buffer, '\0');
    return (char *)buffer.data;
}

static const char *nested(const char *name, size_t depth, const char *inside)
{
    return render(test_format("%s%s%s", repeated(test_format("{{#%s}}", name), depth), inside,
                              repeated(test_format("{{/%s}}", name), depth)));
}

START_TEST(depth_size_and_work_are_bounded)
{
    ck_assert_str_eq(nested("self", 128, "deep"), "deep");
    ck_assert_str_eq(nested("self", 129, ""), "page.html:1: sections are nested more than 128 deep");
    ASSERT_CONTAINS(render(repeated("x", TEMPLATE_SIZE_LIMIT + 1)), "longer than 1048576 bytes");
    ASSERT_CONTAINS(nested("list", 40, repeated("x", 100000)), "OutOfMemory");
    ck_assert_str_eq(nested("list", 40, repeated("{{$b}}{{/b}}", 10000)),
                     "LimitError: page.html:1: the page takes more than 10000000 steps to fill");
}
END_TEST

START_TEST(any_template_gives_a_page_or_an_error_and_data_never_becomes_markup)
{
    static const char *const pieces[] = {
        "{{",       "}}",        "{{html}}",  "{{#list}}",   "{{/list}}",   "{{^no}}",   "{{/no}}", "{{.}}",
        "{{>two}}", "{{$body}}", "{{/body}}", "{{<layout}}", "{{/layout}}", "{{=| |=}}", "|",       "html",
        "\n",       "\r\n",      " ",         "#",           ".",           "@",         "!",       "=",
        "{{@key}}", "é"};
    unsigned seed = 11;
    int escaped = 0;

    for (int round = 0; round < 10000; round++) {
        char *text = test_format("%s", "");
        for (int count = rand_r(&seed) % 9; count > 0; count--)
            text = talloc_strdup_append(text, pieces[(size_t)rand_r(&seed) % COUNT(pieces)]);

        size_t size = strlen(text);
        if (size > 0 && round % 4 == 0)
            text[(size_t)rand_r(&seed) % size] = (char)rand_r(&seed);

        const char *page = render_bytes((struct slice){talloc_memdup(text, text, size), size});
        ck_assert_msg(utf8_valid(page, strlen(page)), "%s", text);
        bool may_be_raw =
            strchr(text, '&') != NULL || strstr(text, "{{{") != NULL || strstr(text, "|{") != NULL;
        ck_assert_msg(may_be_raw || strstr(page, "<script") == NULL, "%s", text);
        escaped += strstr(page, "&lt;script") != NULL;
    }
    ck_assert_int_gt(escaped, 100);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("templates");
    TCase *tests = test_case(suite, "templates");

    tcase_add_checked_fixture(tests, make_data, NULL);
    tcase_add_test(tests, pages_are_the_same_over_new_and_over_stored_objects);
    tcase_add_test(tests, depth_size_and_work_are_bounded);
    tcase_add_test(tests, any_template_gives_a_page_or_an_error_and_data_never_becomes_markup);
    return suite;
}
