/* An entry as JSON, with the source lines around its frames if they are wanted. */
#include <jansson.h>
#include <stdio.h>
#include <sys/stat.h>
#include <talloc.h>

#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/log/entries.h"

enum {
    LINES_AROUND = 2,
    LINE_LIMIT = 240,
    SOURCE_LIMIT = 8 << 20
};

/* Takes one line, of which it keeps the start. False at the end of the file. */
static bool take_line(FILE *file, char line[LINE_LIMIT])
{
    size_t size = 0;
    int byte;

    while ((byte = getc_unlocked(file)) != EOF && byte != '\n') {
        if (size < LINE_LIMIT - 1 && byte != '\r')
            line[size++] = (char)(byte == '\t' ? ' ' : byte);
    }
    line[size] = '\0';
    utf8_repair(line);
    return byte != EOF || size > 0;
}

static void add_source(json_t *frame, int64_t time)
{
    const char *path = json_text(frame, "file");
    json_int_t wanted = json_number(frame, "line");
    struct stat status;
    char line[LINE_LIMIT];

    if (path == NULL || json_flag(frame, "gempool") || stat(path, &status) != 0 || !S_ISREG(status.st_mode) ||
        status.st_size > SOURCE_LIMIT)
        return;

    FILE *file = fopen(path, "re");
    if (file == NULL)
        return;

    json_t *lines = json_array();
    for (json_int_t number = 1; number <= wanted + LINES_AROUND && take_line(file, line); number++) {
        if (number >= wanted - LINES_AROUND)
            json_array_append_new(lines, json_pack("{sI ss}", "line", number, "text", line));
    }
    fclose(file);
    json_object_set_new(frame, "source", lines);
    if ((int64_t)status.st_mtim.tv_sec * 1000 + status.st_mtim.tv_nsec / 1000000 > time)
        json_object_set_new(frame, "source_changed", json_true());
}

static const char *spell(gem_log_entry *entry, bool with_source)
{
    char time[LOG_TIME_SIZE];
    size_t index;
    json_t *frame;

    log_spell_time(time, gem_log_time_ms(entry));
    json_t *details = json_loads(entry->details, 0, NULL);
    json_t *whole = must(json_pack("{sI ss si ss ss ss ss}", "id", (json_int_t)entry->id, "time", time, "pid",
                                   entry->pid, "priority", gem_priority_name(entry->priority), "label",
                                   entry->label, "tag", entry->tag, "origin", entry->origin));
    json_object_del(details, "serial");
    json_object_update_missing(whole, details);
    json_array_foreach (json_object_get(whole, "stack"), index, frame) {
        if (with_source)
            add_source(frame, entry->time);
    }

    /* In ASCII, so that it holds nothing that a terminal would act on. */
    char *text = must(json_dumps(whole, JSON_COMPACT | JSON_ENSURE_ASCII));
    const char *kept = must(talloc_strdup(entry, text));
    free(text);
    json_decref(details);
    json_decref(whole);
    return kept;
}

const char *gem_log_json(gem_log_entry *entry)
{
    return spell(entry, false);
}

const char *gem_log_json_with_source(gem_log_entry *entry)
{
    return spell(entry, true);
}
