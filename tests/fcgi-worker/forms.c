/* Forms of both kinds give their fields and files exactly, and what is malformed or too much is refused. */
#include <gempool.h>
#include <stdlib.h>

#include "db/core/value.h"
#include "fcgi-worker/http/multipart.h"
#include "tests/fcgi-worker/exchange.h"
#include "tests/support/home.h"

#define COUNT(array) (sizeof(array) / sizeof(array)[0])
#define MULTIPART "CONTENT_TYPE=multipart/form-data; boundary=B"
#define PART(parameters, rest) "--B\r\nContent-Disposition: form-data; " parameters "\r\n" rest "\r\n"
#define END "--B--\r\n"

static void log_in(void)
{
    gem_login(test_home_new()->path);
}

static void list_all(gem_request *request)
{
    for (gem_cursor *each = gem_scan(gem_param_names(request)); gem_next(each);) {
        const char *name = gem_as_string(gem_cursor_value(each));
        gem_reply_field(request, name, gem_param_array(request, name));
    }
}

static const char *listed(gem_request *request)
{
    return body_of(request_route(request) != NULL ? run(request, list_all) : response_of(request));
}

#define FILE_JSON(name, type, size, bytes)                                                                   \
    "{\"name\":\"" name "\",\"type\":\"" type "\",\"size\":" #size ",\"bytes\":\"" bytes "\"}"
#define ONE_FILE(name) "{\"f\":[" FILE_JSON(name, "application/octet-stream", 1, "eA==") "]}"
#define ERROR(message) "{\"error\":\"the form " message "\"}"

static const char *const bodies[][2] = {
    {END, ""},
    {PART("name=\"a\"", "\r\né\r\n") PART("name=\"a\"", "\r\n") PART("name=b", "") "--B--",
     "{\"a\":[\"é\\r\\n\",\"\"],\"b\":[\"\"]}"},
    {"preamble\r\n--B \t\r\ncontent-disposition:FORM-DATA;x;NAME = a \r\n\r\n1\r\n" END "epilogue",
     "{\"a\":[\"1\"]}"},
    {PART("name=a", "\r\n--Bx\r\n--B--x\r\n--b\r\n\n--B") END,
     "{\"a\":[\"--Bx\\r\\n--B--x\\r\\n--b\\r\\n\\n--B\"]}"},
    {PART("name=\"a%22;%0D%0A%41\"", "\r\n1") END, "{\"a\\\";\\r\\n%41\":[\"1\"]}"},
    {PART("filename=\"x; name=no\"; name=\"f\"", "Content-Type: Image/PNG; q=1\r\n\r\n\xff")
         PART("name=f; filename=\"empty\"", "\r\n") PART("name=g; filename=\"\"", "\r\n") END,
     "{\"f\":[" FILE_JSON("x; name=no", "image/png", 1,
                          "/w==") "," FILE_JSON("empty", "application/octet-stream", 0, "") "]}"},
    {PART("name=f; filename=\"C:\\Users\\é.txt\"", "Content-Type: <b>\r\n\r\nx") END, ONE_FILE("é.txt")},
    {PART("name=f; filename=\"../../a%0A\xe9%22\\\"b\"", "\r\nx") END, ONE_FILE("a??\\\"\\\"b")},
    {PART("filename=\"a\\\"; name=f", "\r\nx") END, ONE_FILE("")},
    {PART("name=f; filename=..", "Content-Transfer-Encoding: binary\r\n\r\nx") END, ONE_FILE("")},
    {PART("name=f; filename=e; filename*=UTF-8''%C3%A9", "\r\nx") END, ONE_FILE("é")},
    {PART("name=\xe9", "\r\nRen\xe9") END, "{\"\uFFFD\":[\"Ren\uFFFD\"]}"},

    {"--C\r\n", ERROR("has no line, ended by CRLF, with the boundary that its Content-Type names")},
    {PART("name=a", "\r\n1"), ERROR("ends before its last boundary")},
    {PART("name=a", "1") END, ERROR("has a part with no blank line after its headers")},
    {PART("name=\"a", "\r\n1") END, ERROR("has a part with no name in its Content-Disposition")},
    {"--B\r\n\r\n1\r\n" END, ERROR("has a part with no name in its Content-Disposition")},
    {"--C\r\nContent-Disposition: form-data; name=a\r\n\r\n1\r\n" END,
     ERROR("does not begin with the boundary that its Content-Type names")},
    {" " PART("name=a", "\r\n1") PART("name=b", "\r\n2") END,
     ERROR("does not begin with the boundary that its Content-Type names")},
    {PART("name=a", "Content-Transfer-Encoding: base64\r\n\r\neA==") END,
     ERROR("has a part with a Content-Transfer-Encoding: send the bytes as they are")},
};

START_TEST(multipart_bodies_give_their_fields_and_files_or_say_what_is_wrong)
{
    for (size_t i = 0; i < COUNT(bodies); i++)
        ck_assert_str_eq(listed(REQUEST_WITH("POST /", bodies[i][0], MULTIPART)), bodies[i][1]);
    ASSERT_CONTAINS(listed(REQUEST_WITH("POST /", END, "CONTENT_TYPE=multipart/form-data")),
                    "needs a boundary");
    ck_assert_str_eq(listed(REQUEST_WITH("POST /", PART("name=a", "\r\n1") END,
                                         "CONTENT_TYPE=Multipart/Form-Data; charset=utf-8; boundary=\"B\"")),
                     "{\"a\":[\"1\"]}");
    ASSERT_CONTAINS(
        listed(REQUEST_WITH("POST /", test_format(PART("name=f; filename=é%0250d.png", "\r\nx") END, 1),
                            MULTIPART)),
        test_format("\"%0250d.png\"", 1));
}
END_TEST

START_TEST(a_repeated_field_gives_all_its_values_from_one_source)
{
    ck_assert_str_eq(listed(REQUEST_WITH("POST /items/7?id=9&a=0&q=1&q=&q", "a=1&id=8&a=&a=1", FORM)),
                     "{\"id\":[\"7\"],\"a\":[\"1\",\"\",\"1\"],\"q\":[\"1\",\"\",\"\"]}");
    ck_assert_str_eq(
        listed(REQUEST_WITH("POST /?c=q", "{\"a\":[1,\"x\"],\"b\":2,\"c\":null,\"d\":null}", JSON)),
        "{\"a\":[1,\"x\"],\"b\":[2],\"c\":[\"q\"]}");
    ck_assert_int_eq(gem_size(gem_param_array(REQUEST("GET /"), "a")), 0);
}
END_TEST

/* The start of a long value is copied many bytes at a time. */
START_TEST(an_escape_is_undone_wherever_it_is_in_a_long_value)
{
    const char *sent = "one+two+three+four+five+six+seven+eight+nine";
    const char *meant = "one two three four five six seven eight nine";

    for (int at = 0; at <= (int)strlen(sent); at++)
        ck_assert_str_eq(
            listed(REQUEST_WITH("POST /", test_format("a=%.*s%%2B%s", at, sent, sent + at), FORM)),
            test_format("{\"a\":[\"%.*s+%s\"]}", at, meant, meant + at));
}
END_TEST

static void want_file(gem_request *request)
{
    gem_object *upload = gem_param_upload(request, "f");

    gem_reply_text(request, gem_get_bytes(upload, "bytes").bytes);
    gem_reply_attachment(request, "replaced");
    gem_reply_attachment(request, gem_param_string_or(request, "as", gem_get_string(upload, "name")));
}

static void want_number(gem_request *request)
{
    gem_param_int_or(request, "f", 0);
}

START_TEST(a_file_is_not_text_and_goes_back_as_an_attachment)
{
    const char *form = PART("name=f; filename=\"a b.txt\"", "\r\nx") END;

    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", form, MULTIPART), want_file),
                    "Length: 1\r\nContent-Disposition: attachment; filename=\"a b.txt\"\r\n\r\nx");
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /?as=%C3%A9%22%0D%0A", form, MULTIPART), want_file),
                    "attachment; filename=\"____\"; filename*=UTF-8''%C3%A9%22%0D%0A\r\n");
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", form, MULTIPART), want_number),
                    "must be an integer, not a file");
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", "f=a.txt", FORM), want_file), "enctype");
    ASSERT_CONTAINS(run(REQUEST("POST /"), want_file), "is missing");
}
END_TEST

static const char *repeated(const char *start, const char *text, int times, const char *end)
{
    struct buffer buffer = {.owner = test_context()};

    buffer_add_text(&buffer, start);
    while (times-- > 0)
        buffer_add_text(&buffer, text);
    buffer_add(&buffer, end, strlen(end) + 1);
    return (const char *)buffer.data;
}

static void read_one(gem_request *request)
{
    gem_has_param(request, "a");
}

static void assert_limit(const char *type, const char *within, const char *past, const char *status,
                         const char *message)
{
    const char *response = run(REQUEST_WITH("POST /", past, type), read_one);

    ASSERT_CONTAINS(response, status);
    ASSERT_CONTAINS(response, message);
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", within, type), read_one), "Status: 204");
}

START_TEST(each_limit_has_its_status_and_names_itself)
{
    const char *part = PART("name=a", "\r\n");
    const char *start = "--B\r\nContent-Disposition: form-data; name=";
    int room = PART_HEADERS_LIMIT - (int)strlen(start + strlen("--B"));

    assert_limit(MULTIPART, repeated("", part, 1000, END), repeated("", part, 1001, END), "Status: 400",
                 "more than 1000 fields");
    assert_limit(MULTIPART, repeated(start, "a", room, "\r\n\r\n1\r\n" END),
                 repeated(start, "a", room + 1, "\r\n\r\n1\r\n" END), "Status: 431",
                 "longer than 8192 bytes");
    assert_limit(JSON, repeated("[\"\\\"", "[", 100, "\"]"), repeated("", "[", 100000, ""), "Status: 422",
                 "nested more than 64 deep");
    assert_limit(JSON, repeated("[", "0,", 99999, "0]"), repeated("[", "0,", 100000, "0]"), "Status: 413",
                 "more than 100000 values");
}
END_TEST

static void repeat_fields(gem_request *request)
{
    gem_object *dict = gem_new_dict();
    gem_object *inner = gem_new_dict();

    gem_set(inner, "a", "\",\"a\":}\\");
    gem_set(dict, 7, 1);
    gem_set(dict, "7", 2);
    gem_reply_object(request, dict);
    gem_reply_field(request, "7", 3);
    gem_reply_field(request, "a", 1);
    gem_reply_field(request, "inner", inner);
    gem_reply_field(request, "a", 2);
    gem_reply_field(request, "a", 3);
    gem_reply_field(request, "7", 4);
}

START_TEST(a_reply_field_takes_the_place_of_one_with_its_name)
{
    ck_assert_str_eq(body_of(run(REQUEST("GET /"), repeat_fields)),
                     "{\"inner\":{\"a\":\"\\\",\\\"a\\\":}\\\\\"},\"a\":3,\"7\":4}");
}
END_TEST

static void add_random(struct buffer *buffer, const char *const *pieces, size_t count, unsigned *seed)
{
    for (int left = rand_r(seed) % 10; left > 0; left--)
        buffer_add_text(buffer, pieces[(size_t)rand_r(seed) % count]);
}

/* An exact copy, so that a sanitizer sees any read past its end, with some bytes changed and its end cut. */
static struct slice damaged(const struct buffer *buffer, unsigned *seed)
{
    size_t size = rand_r(seed) % 2 ? buffer->size : (size_t)rand_r(seed) % (buffer->size + 1);
    uint8_t *copy = talloc_memdup(buffer->owner, buffer->data, size);

    for (int left = size > 0 ? rand_r(seed) % 4 : 0; left > 0; left--)
        copy[(size_t)rand_r(seed) % size] = (uint8_t) "\0\r\n\"\\;=-%&\xff"[rand_r(seed) % 11];
    return (struct slice){copy, size};
}

static void assert_fields_are_text(const struct buffer *fields)
{
    const struct field *list = (const struct field *)fields->data;

    for (size_t i = 0; i < fields->size / sizeof *list; i++)
        ck_assert(utf8_valid(list[i].name, strlen(list[i].name)) &&
                  utf8_valid(list[i].value, strlen(list[i].value)));
}

static void decode_damaged_multipart(const struct buffer *body, unsigned *seed)
{
    struct buffer fields = {.owner = body->owner};
    struct buffer uploads = {.owner = body->owner};
    struct slice bytes = damaged(body, seed);

    multipart_decode(bytes, "multipart/form-data; boundary=B", &fields, &uploads);
    assert_fields_are_text(&fields);
    for (size_t at = 0; at < uploads.size; at += sizeof(struct upload)) {
        const struct upload *upload = (const struct upload *)(uploads.data + at);
        ck_assert(upload->offset + upload->size <= bytes.size && strpbrk(upload->name, "/\\\r\n") == NULL &&
                  utf8_valid(upload->name, strlen(upload->name)));
    }
}

START_TEST(any_files_come_out_of_a_multipart_body_as_they_went_in)
{
    static const char *const pieces[] = {"\r\n",     "\r",        "\n",   "-", "--",
                                         "\r\n--Bx", "\r\n--B-x", "\xff", " ", "\r\n\r\n"};
    unsigned seed = 3;

    for (int round = 0; round < 5000; round++) {
        TALLOC_CTX *owner = talloc_new(test_context());
        struct buffer body = {.owner = owner};
        struct buffer fields = {.owner = owner};
        struct buffer uploads = {.owner = owner};
        size_t places[3][2];

        buffer_add_text(&body, PART("name=\"t\"", "\r\ntext"));
        for (size_t i = 0; i < COUNT(places); i++) {
            buffer_add_text(&body,
                            "--B\r\nContent-Disposition: form-data; name=f; filename=\"é.png\"\r\n\r\n");
            places[i][0] = body.size;
            add_random(&body, pieces, COUNT(pieces), &seed);
            places[i][1] = body.size - places[i][0];
            buffer_add_text(&body, "\r\n");
        }
        buffer_add_text(&body, END);
        ck_assert_pstr_eq(multipart_decode(buffer_slice(&body), "x; boundary=B", &fields, &uploads), NULL);
        ck_assert_uint_eq(uploads.size, COUNT(places) * sizeof(struct upload));
        for (size_t i = 0; i < COUNT(places); i++) {
            const struct upload *upload = (const struct upload *)uploads.data + i;
            ck_assert(upload->offset == places[i][0] && upload->size == places[i][1]);
        }
        decode_damaged_multipart(&body, &seed);
        talloc_free(owner);
    }
}
END_TEST

START_TEST(any_text_comes_out_of_a_form_as_it_went_in)
{
    static const char *const pieces[] = {"a", "&", "=", "+", " ", "%", "%41", "é", "\r\n", "😀"};
    unsigned seed = 4;

    for (int round = 0; round < 5000; round++) {
        TALLOC_CTX *owner = talloc_new(test_context());
        struct buffer text = {.owner = owner};
        struct buffer form = {.owner = owner};
        struct buffer fields = {.owner = owner};
        char escaped[128];

        add_random(&text, pieces, COUNT(pieces), &seed);
        ck_assert(percent_encode(buffer_slice(&text), ALPHANUMERIC, escaped, sizeof escaped));
        buffer_add_byte(&text, '\0');
        buffer_add_text(&form, talloc_asprintf(owner, "&first&%s=%s&last=", escaped, escaped));
        ck_assert_pstr_eq(fields_decode(buffer_slice(&form), &fields), NULL);
        ck_assert_pstr_eq(fields_find(&fields, (const char *)text.data), (const char *)text.data);
        fields_decode(damaged(&form, &seed), &fields);
        assert_fields_are_text(&fields);
        talloc_free(owner);
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("forms");
    TCase *objects = test_case(suite, "objects");
    TCase *parsers = test_case(suite, "parsers");

    tcase_add_checked_fixture(objects, log_in, NULL);
    tcase_add_test(objects, multipart_bodies_give_their_fields_and_files_or_say_what_is_wrong);
    tcase_add_test(objects, a_repeated_field_gives_all_its_values_from_one_source);
    tcase_add_test(objects, an_escape_is_undone_wherever_it_is_in_a_long_value);
    tcase_add_test(objects, a_file_is_not_text_and_goes_back_as_an_attachment);
    tcase_add_test(objects, a_reply_field_takes_the_place_of_one_with_its_name);
    tcase_add_test(parsers, each_limit_has_its_status_and_names_itself);
    tcase_add_test(parsers, any_files_come_out_of_a_multipart_body_as_they_went_in);
    tcase_add_test(parsers, any_text_comes_out_of_a_form_as_it_went_in);
    return suite;
}
