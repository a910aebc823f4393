/* The space command: the bytes of keys and records by class, the largest objects, and the files. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/data/commands.h"
#include "control/data/reachable.h"
#include "control/data/record_formats.h"
#include "control/data/scan.h"
#include "db/core/log.h"
#include "db/store/disk.h"

enum {
    CLASS_LIMIT = 10000, /* the rest share a row */
    LARGEST = 10
};

/* A class, or one object. */
struct row {
    const char *name;
    uint64_t id;
    int64_t objects;
    int64_t records;
    int64_t bytes;
};

struct totals {
    bool as_json;
    struct reachable *reachable;
    json_t *positions; /* of the classes among the rows, by name */
    struct row rows[CLASS_LIMIT + ID_FIRST_FREE];
    size_t count;
    struct row largest[LARGEST + 1];
    struct row *current;
    struct row object;
};

static struct row *row_named(struct totals *totals, gem_value name)
{
    const json_t *position = json_object_getn(totals->positions, name.string, name.size);

    if (position != NULL)
        return &totals->rows[json_integer_value(position)];
    json_object_setn_new(totals->positions, name.string, name.size, json_integer((json_int_t)totals->count));
    totals->rows[totals->count].name = text_printable(totals, name.string, name.size);
    return &totals->rows[totals->count++];
}

static struct row *row_for(struct totals *totals, const struct record_scan *scan)
{
    gem_kind kind = kind_at(scan->key, scan->record);
    char own[64];

    if (!reachable_has(totals->reachable, scan->key.id))
        return row_named(totals, gem_string("(garbage)"));
    if (kind == 0) {
        snprintf(own, sizeof own, "(%s)", system_id_name(scan->key.id));
        return row_named(totals, gem_string(own));
    }

    gem_value name = class_in(kind, scan->record);
    bool fits =
        totals->count < CLASS_LIMIT || json_object_getn(totals->positions, name.string, name.size) != NULL;
    return row_named(totals, fits ? name : gem_string("(other classes)"));
}

static int by_bytes(const void *left, const void *right)
{
    const struct row *a = left, *b = right;

    if (a->bytes != b->bytes)
        return a->bytes < b->bytes ? 1 : -1;
    return a->id != b->id ? (a->id > b->id) - (a->id < b->id) : a->bytes == 0 ? 0 : strcmp(a->name, b->name);
}

static void end_object(struct totals *totals)
{
    const struct row *object = &totals->object;

    if (totals->current == NULL)
        return;
    totals->current->objects += object->objects;
    totals->current->records += object->records;
    totals->current->bytes += object->bytes;
    if (object->objects > 0 && object->bytes > totals->largest[LARGEST - 1].bytes) {
        totals->largest[LARGEST] = *object;
        qsort(totals->largest, LARGEST + 1, sizeof *object, by_bytes);
    }
}

static void count_all(struct totals *totals)
{
    struct record_scan *scan = scan_new(EVERYTHING, SURVEY_RECORDS);

    scan->doing = "counting records";
    while (scan_next(scan)) {
        if (scan->new_id) {
            end_object(totals);
            totals->current = row_for(totals, scan);
            totals->object = (struct row){
                .name = totals->current->name, .id = scan->key.id, .objects = id_is_possible(scan->key.id)};
        }
        totals->object.records++;
        totals->object.bytes += (int64_t)(sizeof scan->key.id + scan->key.size + scan->record.size);
    }
    end_object(totals);
    qsort(totals->rows, totals->count, sizeof *totals->rows, by_bytes);
}

/* The sizes of the data folder's files, with the log's as one. */
static json_t *measure_files(struct totals *totals)
{
    const char *folder = scan_temporary_folder(session_current());
    json_t *files = json_owned(totals, json_object());
    struct stat file;

    for (char **name = folder_list(totals, folder, ""); *name != NULL; name++) {
        const char *group = text_starts(*name, "log.") ? "log.*" : *name;
        if (stat(text_format(totals, "%s/%s", folder, *name), &file) == 0 && S_ISREG(file.st_mode) &&
            file.st_size >= DISK_PAGE_SIZE)
            json_object_set_new(files, group, json_integer(json_number(files, group) + file.st_size));
    }
    return files;
}

static void print_json(struct totals *totals, json_t *files)
{
    json_t *classes = json_array();
    json_t *largest = json_array();

    for (const struct row *row = totals->rows; row < totals->rows + totals->count; row++)
        json_array_append_new(classes, json_pack("{ss sI sI sI}", "class", row->name, "objects",
                                                 (json_int_t)row->objects, "records",
                                                 (json_int_t)row->records, "bytes", (json_int_t)row->bytes));
    for (const struct row *row = totals->largest; row < totals->largest + LARGEST && row->bytes > 0; row++)
        json_array_append_new(largest, json_pack("{sI ss sI sI}", "id", (json_int_t)row->id, "class",
                                                 row->name, "records", (json_int_t)row->records, "bytes",
                                                 (json_int_t)row->bytes));

    json_t *all = json_pack("{so so sO}", "classes", classes, "largest", largest, "files", files);
    fputs(json_line(totals, json_owned(totals, must(all))), stdout);
}

static void print_row(int64_t first, const struct row *row)
{
    printf("%14" PRId64 " %12" PRId64 " %15" PRId64 "  %s\n", first, row->records, row->bytes, row->name);
}

static void print_tables(const struct totals *totals, json_t *files)
{
    struct row total = {.name = "(all)"};
    const char *name;
    const json_t *size;

    printf("%14s %12s %15s  %s\n", "OBJECTS", "RECORDS", "BYTES", "CLASS");
    for (const struct row *row = totals->rows; row < totals->rows + totals->count; row++) {
        print_row(row->objects, row);
        total.objects += row->objects;
        total.records += row->records;
        total.bytes += row->bytes;
    }
    print_row(total.objects, &total);
    printf("\n%14s %12s %15s  %s\n", "LARGEST: ID", "RECORDS", "BYTES", "CLASS");
    for (const struct row *row = totals->largest; row < totals->largest + LARGEST && row->bytes > 0; row++)
        print_row((int64_t)row->id, row);
    printf("\n%43s  %s\n", "BYTES", "FILE");
    json_object_foreach (files, name, size) {
        printf("%43" PRId64 "  %s\n", (int64_t)json_integer_value(size), name);
    }
}

static void show_space(void *data)
{
    struct totals *totals = data;

    totals->reachable = reachable_new(0);
    reachable_from(totals->reachable, ID_ROOT, ID_FIRST_FREE);
    count_all(totals);
    progress_end();
    if (totals->as_json)
        print_json(totals, measure_files(totals));
    else
        print_tables(totals, measure_files(totals));
}

enum status command_space(struct invocation *invocation)
{
    struct totals *totals = must(talloc_zero(invocation, struct totals));

    totals->as_json = option(invocation, "json") != NULL;
    totals->positions = json_owned(totals, json_object());
    return status_of(scan_in_session(invocation->home, "gempool space", show_space, totals));
}
