/* Prints an entry on one line, or whole. */
#include "control/log/print.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "control/base/text.h"
#include "db/core/log.h"

static __attribute__((format(printf, 1, 2))) void say(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    char *text = must(talloc_vasprintf(NULL, format, arguments));
    va_end(arguments);

    char *line = must(talloc_size(text, strlen(text) * LOG_ESCAPE_SIZE + 1));
    line[log_escape(line, text)] = '\0';
    puts(line);
    talloc_free(text);
}

void print_summary(const gem_log_entry *entry)
{
    const char *tag = gem_log_tag(entry);
    char time[LOG_TIME_SIZE];

    log_spell_time(time, gem_log_time_ms(entry));
    say("%-6" PRId64 " %s %-7s %s[%d] %s%s%s%s", gem_log_id(entry), time,
        gem_priority_name(gem_log_priority(entry)), gem_log_origin(entry), gem_log_pid(entry),
        tag[0] != '\0' ? "(" : "", tag, tag[0] != '\0' ? ") " : "", gem_log_label(entry));
}

static void print_value(const char *name, json_t *value, int indent)
{
    const char *key;
    size_t index;
    json_t *member;
    char number[24];

    if (json_object_size(value) + json_array_size(value) == 0) {
        char *text = must(json_dumps(value, JSON_ENCODE_ANY | JSON_REAL_PRECISION(15)));
        say("%*s%s: %s", indent, "", name, text);
        free(text);
        return;
    }
    say("%*s%s:", indent, "", name);
    json_object_foreach (value, key, member) {
        print_value(key, member, indent + 2);
    }
    json_array_foreach (value, index, member) {
        snprintf(number, sizeof number, "%zu", index);
        print_value(number, member, indent + 2);
    }
}

static void print_variables(json_t *variables, const char *kind)
{
    const char *name;
    json_t *value;

    json_object_foreach (variables, name, value) {
        say("      %s %s = %s", kind, name, json_string_value(value));
    }
}

static void print_frame(size_t number, const json_t *frame)
{
    const char *function = json_text(frame, "function") != NULL ? json_text(frame, "function") : "?";
    int64_t line = json_number(frame, "line");
    size_t index;
    const json_t *source;

    if (json_text(frame, "file") != NULL)
        say("  #%-2zu %s at %s:%" PRId64, number, function, json_text(frame, "file"), line);
    else if (json_text(frame, "module") != NULL)
        say("  #%-2zu %s in %s+0x%" PRIx64, number, function, json_text(frame, "module"),
            json_number(frame, "address"));
    else
        say("  #%-2zu %s", number, function);
    if (json_flag(frame, "source_changed"))
        say("      (the file has changed since)");
    json_array_foreach (json_object_get(frame, "source"), index, source) {
        say("    %c %5" PRId64 " | %s", json_number(source, "line") == line ? '>' : ' ',
            json_number(source, "line"), json_text(source, "text"));
    }
    print_variables(json_object_get(frame, "arguments"), "argument");
    print_variables(json_object_get(frame, "locals"), "local");
}

void print_whole(gem_log_entry *entry)
{
    static const char *const sections[] = {"object", "conflict", "death", "request"};
    const json_t *whole = json_owned(entry, must(json_loads(gem_log_json_with_source(entry), 0, NULL)));
    const json_t *stack = json_object_get(whole, "stack");
    size_t index;
    const json_t *frame;

    print_summary(entry);
    if (json_array_size(stack) > 0)
        puts("\nstack:");
    json_array_foreach (stack, index, frame) {
        print_frame(index, frame);
    }
    if (json_flag(whole, "stack_cut"))
        puts("  (and more frames)");
    for (size_t i = 0; i < COUNT_OF(sections); i++) {
        if (json_object_get(whole, sections[i]) != NULL) {
            putchar('\n');
            print_value(sections[i], json_object_get(whole, sections[i]), 0);
        }
    }
    if (json_flag(whole, "cut"))
        puts("\n(some of this entry did not fit)");
}
