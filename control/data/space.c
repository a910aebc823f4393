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
#include "control/data/scan.h"
#include "control/data/shapes.h"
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

struct census {
    bool as_json;
    struct reach *reach;
    json_t *positions; /* of the classes among the rows, by name */
    struct row rows[CLASS_LIMIT + ID_FIRST_FREE];
    size_t count;
    struct row largest[LARGEST + 1];
    struct row *current;
    struct row object;
};

static struct row *row_named(struct census *census, gem_value name)
{
    const json_t *position = json_object_getn(census->positions, name.string, name.size);

    if (position != NULL)
        return &census->rows[json_integer_value(position)];
    json_object_setn_new(census->positions, name.string, name.size, json_integer((json_int_t)census->count));
    census->rows[census->count].name = text_printable(census, name.string, name.size);
    return &census->rows[census->count++];
}

static struct row *row_for(struct census *census, const struct tour *tour)
{
    gem_kind kind = kind_at(tour->key, tour->record);
    char own[64];

    if (!reach_has(census->reach, tour->key.id))
        return row_named(census, gem_string("(garbage)"));
    if (kind == 0) {
        snprintf(own, sizeof own, "(%s)", own_name(tour->key.id));
        return row_named(census, gem_string(own));
    }

    gem_value name = class_in(kind, tour->record);
    bool fits =
        census->count < CLASS_LIMIT || json_object_getn(census->positions, name.string, name.size) != NULL;
    return row_named(census, fits ? name : gem_string("(other classes)"));
}

static int by_bytes(const void *left, const void *right)
{
    const struct row *a = left, *b = right;

    if (a->bytes != b->bytes)
        return a->bytes < b->bytes ? 1 : -1;
    return a->id != b->id ? (a->id > b->id) - (a->id < b->id) : a->bytes == 0 ? 0 : strcmp(a->name, b->name);
}

static void end_object(struct census *census)
{
    const struct row *object = &census->object;

    if (census->current == NULL)
        return;
    census->current->objects += object->objects;
    census->current->records += object->records;
    census->current->bytes += object->bytes;
    if (object->objects > 0 && object->bytes > census->largest[LARGEST - 1].bytes) {
        census->largest[LARGEST] = *object;
        qsort(census->largest, LARGEST + 1, sizeof *object, by_bytes);
    }
}

static void count_all(struct census *census)
{
    struct tour *tour = tour_new(EVERYTHING, SURVEY_RECORDS);

    tour->doing = "counting records";
    while (tour_next(tour)) {
        if (tour->new_id) {
            end_object(census);
            census->current = row_for(census, tour);
            census->object = (struct row){
                .name = census->current->name, .id = tour->key.id, .objects = id_is_possible(tour->key.id)};
        }
        census->object.records++;
        census->object.bytes += (int64_t)(sizeof tour->key.id + tour->key.size + tour->record.size);
    }
    end_object(census);
    qsort(census->rows, census->count, sizeof *census->rows, by_bytes);
}

/* The sizes of the data folder's files, with the log's as one. */
static json_t *measure_files(struct census *census)
{
    const char *folder = tour_folder(session_current());
    json_t *files = json_owned(census, json_object());
    struct stat file;

    for (char **name = folder_list(census, folder, ""); *name != NULL; name++) {
        const char *group = text_starts(*name, "log.") ? "log.*" : *name;
        if (stat(text_format(census, "%s/%s", folder, *name), &file) == 0 && S_ISREG(file.st_mode) &&
            file.st_size >= DISK_PAGE_SIZE)
            json_object_set_new(files, group, json_integer(json_number(files, group) + file.st_size));
    }
    return files;
}

static void print_json(struct census *census, json_t *files)
{
    json_t *classes = json_array();
    json_t *largest = json_array();

    for (const struct row *row = census->rows; row < census->rows + census->count; row++)
        json_array_append_new(classes, json_pack("{ss sI sI sI}", "class", row->name, "objects",
                                                 (json_int_t)row->objects, "records",
                                                 (json_int_t)row->records, "bytes", (json_int_t)row->bytes));
    for (const struct row *row = census->largest; row < census->largest + LARGEST && row->bytes > 0; row++)
        json_array_append_new(largest, json_pack("{sI ss sI sI}", "id", (json_int_t)row->id, "class",
                                                 row->name, "records", (json_int_t)row->records, "bytes",
                                                 (json_int_t)row->bytes));

    json_t *all = json_pack("{so so sO}", "classes", classes, "largest", largest, "files", files);
    fputs(json_line(census, json_owned(census, must(all))), stdout);
}

static void print_row(int64_t first, const struct row *row)
{
    printf("%14" PRId64 " %12" PRId64 " %15" PRId64 "  %s\n", first, row->records, row->bytes, row->name);
}

static void print_tables(const struct census *census, json_t *files)
{
    struct row total = {.name = "(all)"};
    const char *name;
    const json_t *size;

    printf("%14s %12s %15s  %s\n", "OBJECTS", "RECORDS", "BYTES", "CLASS");
    for (const struct row *row = census->rows; row < census->rows + census->count; row++) {
        print_row(row->objects, row);
        total.objects += row->objects;
        total.records += row->records;
        total.bytes += row->bytes;
    }
    print_row(total.objects, &total);
    printf("\n%14s %12s %15s  %s\n", "LARGEST: ID", "RECORDS", "BYTES", "CLASS");
    for (const struct row *row = census->largest; row < census->largest + LARGEST && row->bytes > 0; row++)
        print_row((int64_t)row->id, row);
    printf("\n%43s  %s\n", "BYTES", "FILE");
    json_object_foreach (files, name, size) {
        printf("%43" PRId64 "  %s\n", (int64_t)json_integer_value(size), name);
    }
}

static void show_space(void *data)
{
    struct census *census = data;

    census->reach = reach_new(0);
    reach_from(census->reach, ID_ROOT, ID_FIRST_FREE);
    count_all(census);
    progress_end();
    if (census->as_json)
        print_json(census, measure_files(census));
    else
        print_tables(census, measure_files(census));
}

enum status command_space(struct invocation *invocation)
{
    struct census *census = must(talloc_zero(invocation, struct census));

    census->as_json = option(invocation, "json") != NULL;
    census->positions = json_owned(census, json_object());
    return status_of(tour_session(invocation->home, "gempool space", show_space, census));
}
