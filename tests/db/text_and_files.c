/* What every layer shares for text: finding a line that is not UTF-8, spelling JSON, and replacing a file. */
#include <errno.h>
#include <float.h>
#include <glob.h>
#include <jansson.h>
#include <sodium.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/core/buffer.h"
#include "db/core/file.h"
#include "db/core/json_write.h"
#include "db/core/value.h"
#include "tests/support/suite.h"

#define BAD_LINE(literal) utf8_bad_line(literal, sizeof(literal) - 1)

START_TEST(the_first_bad_line_is_counted_whatever_ends_the_lines)
{
    ck_assert_int_eq(BAD_LINE(""), 0);
    ck_assert_int_eq(BAD_LINE("\xef\xbb\xbf"
                              "caf\xc3\xa9\r\nend\r"),
                     0);
    ck_assert_int_eq(BAD_LINE("\xff\xfe"), 1);
    ck_assert_int_eq(BAD_LINE("one\ntwo\r\nthree\r\xe9\n\xe9"), 4);
    ck_assert_int_eq(BAD_LINE("one\nt\0wo"), 2);
    ck_assert_int_eq(BAD_LINE("one\ncaf\xc3\n"), 2);
}
END_TEST

/* Both look at several bytes at a time. */
START_TEST(an_odd_byte_is_found_wherever_it_is_in_plain_text)
{
    char text[50];

    for (size_t at = 0; at < sizeof text; at++) {
        for (int byte = 0; byte < 256; byte++) {
            bool is_plain = byte >= ' ' && byte < 0x7f && byte != '"' && byte != '\\';
            memset(text, 'a', sizeof text);
            text[at] = (char)byte;
            if (json_plain_size(text, sizeof text) != (is_plain ? sizeof text : at) ||
                utf8_valid_size(text, sizeof text) != (byte < 0x80 ? sizeof text : at))
                ck_abort_msg("the byte %d at %zu", byte, at);
        }
    }
}
END_TEST

static struct buffer written;

static void put(void *buffer, const void *bytes, size_t size)
{
    buffer_add(buffer, bytes, size);
}

static const struct json_writer plain = {put, &written, false};
static const struct json_writer for_terminal = {put, &written, true};

static const char *take_written(void)
{
    const char *text = test_format("%.*s", (int)written.size, (const char *)written.data);

    TALLOC_FREE(written.data);
    written = (struct buffer){0};
    return text;
}

START_TEST(every_character_reads_back_through_jansson)
{
    char text[3 * 256];
    size_t size = 0;

    for (unsigned point = 0; point < 256; point++) {
        if (point >= 0x80)
            text[size++] = (char)(0xc0 | point >> 6);
        text[size++] = (char)(point >= 0x80 ? 0x80 | (point & 63) : point);
    }
    json_write_string(_i ? &for_terminal : &plain, text, size);

    json_t *read = json_loads(take_written(), JSON_DECODE_ANY | JSON_ALLOW_NUL, NULL);
    ck_assert_uint_eq(json_string_length(read), size);
    ck_assert_mem_eq(json_string_value(read), text, size);
    json_decref(read);
}
END_TEST

START_TEST(text_for_a_terminal_has_no_control_characters)
{
    static const char text[] = "\"\n\t\x7f\xc2\x9b\xc2\xa0";

    json_write_string(&plain, text, strlen(text));
    ck_assert_str_eq(take_written(), "\"\\\"\\n\\t\x7f\xc2\x9b\xc2\xa0\"");
    json_write_string(&for_terminal, text, strlen(text));
    ck_assert_str_eq(take_written(), "\"\\\"\\n\\u0009\\u007f\\u009b\xc2\xa0\"");
    json_write_repaired(&plain, "\xe2\x82\"\xc3\xa9\xff", 6, "?");
    ck_assert_str_eq(take_written(), "\"?\\\"\xc3\xa9?\"");
}
END_TEST

START_TEST(base64_of_any_size_matches_libsodium)
{
    uint8_t bytes[600];
    char expected[sodium_base64_ENCODED_LEN(sizeof bytes, sodium_base64_VARIANT_ORIGINAL)];

    for (size_t size = 0; size < sizeof bytes; size++) {
        bytes[size] = (uint8_t)(size * 37);
        sodium_bin2base64(expected, sizeof expected, bytes, size, sodium_base64_VARIANT_ORIGINAL);
        json_write_base64(&plain, bytes, size);
        ck_assert_str_eq(take_written(), test_format("\"%s\"", expected));
    }
}
END_TEST

START_TEST(a_double_is_short_reads_back_and_is_never_an_integer)
{
    char space[NUMBER_TEXT_SIZE];

    ck_assert_str_eq(double_text(0.1, space), "0.1");
    ck_assert_str_eq(double_text(0.1 + 0.2, space), "0.30000000000000004");
    ck_assert_str_eq(double_text(-0.0, space), "-0.0");
    ck_assert_str_eq(double_text(1e14, space), "100000000000000.0");
    ck_assert_str_eq(double_text(1e300, space), "1e+300");
    ck_assert_str_eq(double_text(-DBL_MIN, space), "-2.2250738585072014e-308");
    ck_assert_str_eq(integer_text(INT64_MIN, space), "-9223372036854775808");
}
END_TEST

static size_t files_in_folder(void)
{
    glob_t found = {0};
    size_t count = glob(test_format("%s/*", test_folder()), 0, NULL, &found) == 0 ? found.gl_pathc : 0;

    globfree(&found);
    return count;
}

START_TEST(a_reader_sees_whole_texts_while_two_processes_replace_a_file)
{
    const char *path = test_format("%s/file", test_folder());
    const char *texts[] = {test_format("%09000d", 1), test_format("%020000d", 2)};
    int status;

    ck_assert(file_replace(path, texts[0], true));
    pid_t other = fork();
    for (int i = 0; other == 0; i++) {
        if (i == 200 || !file_replace(path, texts[1], false))
            _exit(i != 200);
    }
    do {
        const char *seen = test_read_file(path);
        ck_assert(seen != NULL && (strcmp(seen, texts[0]) == 0 || strcmp(seen, texts[1]) == 0));
        ck_assert(file_replace(path, texts[0], false));
    } while (waitpid(other, &status, WNOHANG) == 0);
    ck_assert_int_eq(status, 0);
    ck_assert_uint_eq(files_in_folder(), 1);
    ck_assert(file_remove_durably(path) && file_remove_durably(path));
    ck_assert_uint_eq(files_in_folder(), 0);
}
END_TEST

START_TEST(a_replacement_that_fails_says_why_and_leaves_nothing)
{
    const char *path = test_format("%s/folder", test_folder());

    ck_assert(!file_replace(test_format("%s/file", path), "text", true) && errno == ENOENT);
    ck_assert(file_remove_durably(test_format("%s/file", path)));
    ck_assert_int_eq(mkdir(path, 0700), 0);
    ck_assert(!file_replace(path, "text", true) && errno == EISDIR);
    ck_assert_uint_eq(files_in_folder(), 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/text_and_files");
    TCase *tests = test_case(suite, "formats");

    tcase_add_test(tests, the_first_bad_line_is_counted_whatever_ends_the_lines);
    tcase_add_test(tests, an_odd_byte_is_found_wherever_it_is_in_plain_text);
    tcase_add_loop_test(tests, every_character_reads_back_through_jansson, 0, 2);
    tcase_add_test(tests, text_for_a_terminal_has_no_control_characters);
    tcase_add_test(tests, base64_of_any_size_matches_libsodium);
    tcase_add_test(tests, a_double_is_short_reads_back_and_is_never_an_integer);
    tcase_add_test(tests, a_reader_sees_whole_texts_while_two_processes_replace_a_file);
    tcase_add_test(tests, a_replacement_that_fails_says_why_and_leaves_nothing);
    return suite;
}
