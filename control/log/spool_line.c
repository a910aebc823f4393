/* Adds to spooled entries what was too slow to find when they were written: lines, classes and variables. */
#include "control/log/spool_line.h"

#include <gempool/memory.h>
#include <gempool/object.h>
#include <limits.h>
#include <string.h>

#include "control/base/text.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/log/entries.h"
#include "db/log/symbols.h"

enum {
    /* Entries are stored in the order that they were spooled, which is about that of their times. */
    DISORDER_MS = 60000
};

static void set_text(json_t *object, const char *key, const char *text)
{
    if (text != NULL)
        json_object_set_new(object, key, json_string(text));
}

static void find_lines(json_t *details)
{
    json_t *stack = json_object_get(details, "stack");
    char path[PATH_MAX];
    size_t index;
    json_t *frame;

    if (json_text(json_array_get(stack, 0), "path") == NULL)
        return;

    json_t *found = json_array();
    json_array_foreach (stack, index, frame) {
        const char *module = json_text(frame, "path");
        struct places places =
            symbols_find(module != NULL ? module : "", (uint64_t)json_number(frame, "address"));
        json_object_del(frame, "path");
        for (const struct place *place = places.at; place < places.at + places.count; place++) {
            json_t *copy = json_copy(frame);
            set_text(copy, "function", place->function);
            if (place->file != NULL) {
                set_text(copy, "file", place_path(place, path, sizeof path));
                json_object_set_new(copy, "line", json_integer(place->line));
                json_object_del(copy, "address");
            }
            json_array_append_new(found, copy);
        }
    }
    json_object_set_new(details, "stack", found);
}

static void put(TALLOC_CTX *owner, gem_log_entry *entry, const json_t *details)
{
    char *text = json_line(owner, details);

    text[strlen(text) - 1] = '\0';
    entry->details = text;
    entries_put(entry);
}

static void add_entry(TALLOC_CTX *owner, json_t *line, int64_t *last_id)
{
    static const char *const head[] = {"time", "pid", "priority", "origin", "tag", "label"};
    json_t *details = json_owned(owner, json_copy(line));
    json_t *conflict = json_object_get(line, "conflict");
    gem_object *contended = gem_find((uint64_t)json_number(conflict, "object"));
    gem_log_entry entry = {.time = json_number(line, "time"),
                           .pid = (int)json_number(line, "pid"),
                           .priority = (gem_priority)json_number(line, "priority"),
                           .origin = json_text(line, "origin"),
                           .tag = json_text(line, "tag"),
                           .label = json_text(line, "label"),
                           .attached =
                               gem_find((uint64_t)json_number(json_object_get(line, "object"), "id"))};

    if (entry.origin == NULL || entry.tag == NULL || entry.label == NULL || entry.time < 0 ||
        gem_priority_name(entry.priority) == NULL)
        return;
    for (size_t i = 0; i < COUNT_OF(head); i++)
        json_object_del(details, head[i]);
    if (contended != NULL)
        set_text(conflict, "class", gem_class_of(contended));
    find_lines(details);
    entry.id = ++*last_id;
    put(owner, &entry, details);
}

/* gdb sees more frames than the entry has, in the same order. */
static void merge_variables(json_t *stack, const json_t *seen)
{
    size_t next = 0;
    size_t index;
    json_t *frame;

    json_array_foreach (stack, index, frame) {
        for (size_t at = next; at < json_array_size(seen); at++) {
            json_t *other = json_array_get(seen, at);
            if (!text_equal(json_text(frame, "function"), json_text(other, "function")) ||
                json_number(frame, "line") != json_number(other, "line"))
                continue;
            json_object_update_missing(frame, other);
            next = at + 1;
            break;
        }
    }
}

static void add_variables(TALLOC_CTX *owner, const json_t *line)
{
    int64_t time = json_number(line, "time");
    gem_log_entry *entry;

    for (int64_t id = INT64_MAX;
         (entry = gem_log_before(owner, id)) != NULL && entry->time > time - DISORDER_MS;) {
        json_t *details = entry->time == time && entry->pid == json_number(line, "pid")
                              ? json_owned(entry, json_loads(entry->details, 0, NULL))
                              : NULL;
        if (details != NULL && json_number(details, "serial") == json_number(line, "serial")) {
            merge_variables(json_object_get(details, "stack"), json_object_get(line, "variables"));
            put(owner, entry, details);
            return;
        }
        id = entry->id;
        talloc_free(entry);
    }
}

void spool_line_store(const char *line, size_t size, int64_t *last_id)
{
    TALLOC_CTX *call = must(talloc_new(gem_context()));
    json_t *parsed = json_owned(call, json_loadb(line, size, 0, NULL));

    if (json_object_get(parsed, "variables") != NULL)
        add_variables(call, parsed);
    else if (json_is_object(parsed))
        add_entry(call, parsed, last_id);
    talloc_free(call);
}
