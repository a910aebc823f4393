/* The export command. It leaves out whatever an import can work out, so equal objects give equal text. */
#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/data/commands.h"
#include "control/data/notation.h"
#include "control/data/reachable.h"
#include "control/data/record_formats.h"
#include "control/data/scan.h"
#include "db/core/log.h"
#include "db/wire/continuations.h"

struct exporter {
    FILE *output;
    int64_t lines;
    uint64_t objects;
    int64_t continuations;
    uint64_t highest; /* the highest id that the collector has deleted */
};

static _Noreturn void cannot_write(void)
{
    gem_raise(GEM_ERROR, "cannot write the export: %s", strerror(errno));
}

static void end_line(struct exporter *exporter)
{
    fputs("}\n", exporter->output);
    exporter->lines++;
    if (ferror(exporter->output))
        cannot_write();
}

static void print_member(FILE *output, const char *name, gem_value value)
{
    fprintf(output, ",\"%s\":", name);
    notation_print(output, value);
}

static void print_fields(FILE *output, const struct field *field, struct reader reader)
{
    for (; field->name != NULL; field++)
        print_member(output, field->name, read_value(&reader));
}

/* Many readers of JSON, jansson among them, refuse a NUL in a member's name. */
static bool needs_pairs(struct reader slots)
{
    for (; slots.left > 0; read_value(&slots)) {
        gem_value name = read_value(&slots);
        if (strlen(name.string) != name.size)
            return true;
    }
    return false;
}

static void print_slots(FILE *output, struct reader reader)
{
    print_member(output, "class", read_value(&reader));

    bool pairs = needs_pairs(reader);
    fputs(pairs ? ",\"slots\":[[" : ",\"slots\":{", output);
    while (reader.left > 0) {
        notation_print(output, read_value(&reader));
        fputc(pairs ? ',' : ':', output);
        notation_print(output, read_value(&reader));
        if (reader.left > 0)
            fputs(pairs ? "],[" : ",", output);
    }
    fputs(pairs ? "]]" : "}", output);
}

static void print_traits(FILE *output, const struct record_scan *scan, struct header header)
{
    for (const struct named_trait *each = named_traits; each->name != NULL; each++) {
        if ((header.traits & each->trait) != 0)
            print_member(output, each->name, gem_bool(true));
    }
    if ((header.traits & TRAIT_PART) != 0)
        print_member(output, "parent", gem_int((int64_t)header.parent));
    if (header.kind == GEM_DICT && (header.traits & TRAIT_TABLE) != 0)
        print_member(
            output, "length",
            gem_int(record_sum(records_get(scan->transaction, length_key(scan->key.id), READ_UNCHECKED))));
}

static void print_object(struct exporter *exporter, const struct record_scan *scan, gem_kind kind)
{
    struct reader reader = reader_of(scan->record);
    uint64_t id = scan->key.id;

    fprintf(exporter->output, "{\"id\":%" PRIu64 ",\"kind\":\"%s\"", id, kind_names[kind]);
    if (!id_is_implied_dict(id))
        print_traits(exporter->output, scan, read_header(&reader));
    if (kind == GEM_OBJECT)
        print_slots(exporter->output, reader);
    else if (kind == GEM_INDEX)
        print_fields(exporter->output, index_fields, reader);
    else if (kind == GEM_COUNTER)
        print_member(
            exporter->output, "value",
            gem_int(record_sum(records_get(scan->transaction, tagged_key(id, SUBKEY_SIZE), READ_UNCHECKED))));
    end_line(exporter);
    exporter->objects += id >= ID_FIRST_FREE;
}

static void print_element(struct exporter *exporter, const struct record_scan *scan, gem_kind kind)
{
    fprintf(exporter->output, "{\"in\":%" PRIu64, scan->key.id);
    if (kind == GEM_DICT)
        print_member(exporter->output, "key", key_of_element(scan->key));
    print_member(exporter->output, "value", element_in(kind, scan->record));
    if (kind == GEM_BAG)
        print_member(exporter->output, "count", gem_int(occurrences_in(kind, scan->record)));
    end_line(exporter);
}

/* A stack's variables may hold what was never meant to be stored, and an export is made to be passed on. */
static void print_details(FILE *output, gem_value details)
{
    TALLOC_CTX *call = must(talloc_new(NULL));
    json_t *whole = json_owned(call, json_loadb(details.string, details.size, 0, NULL));
    bool removed = false;
    size_t index;
    json_t *frame;

    json_array_foreach (json_object_get(whole, "stack"), index, frame) {
        removed |= json_object_del(frame, "arguments") == 0;
        removed |= json_object_del(frame, "locals") == 0;
    }
    if (removed) {
        const char *line = json_line(call, whole);
        details = gem_string_sized(line, strlen(line) - 1);
    }
    print_member(output, "details", details);
    talloc_free(call);
}

static void print_log_entry(FILE *output, struct reader reader)
{
    for (const struct field *field = log_entry_fields; field->name != NULL; field++) {
        if (text_equal(field->name, "details"))
            print_details(output, read_value(&reader));
        else
            print_member(output, field->name, read_value(&reader));
    }
}

static void print_system_record(struct exporter *exporter, struct key key, struct reader record)
{
    FILE *output = exporter->output;
    const char *text = (const char *)key.sub;

    if (key.id == ID_MIGRATIONS && strnlen(text, key.size) == key.size) {
        fputs("{\"fence\":", output);
        notation_print(output, gem_string_sized(text, key.size));
        print_fields(output, fence_fields, record);
    } else if (key.id == ID_MIGRATIONS) {
        size_t size = strlen(text) + 1;
        fputs("{\"migration\":", output);
        notation_print(output, gem_string_sized(text + size, key.size - size));
        print_member(output, "application", gem_string(text));
        print_fields(output, migration_fields, record);
    } else if (key.id == ID_REPLIES) {
        fputs("{\"reply\":", output);
        notation_print(output, gem_bytes(key.sub, key.size));
        print_fields(output, reply_fields, record);
    } else if (key.id == ID_LOG && key.sub[0] == LOG_PROGRESS_TAG) {
        fprintf(output, "{\"last_entry\":%" PRId64, read_value(&record).integer);
    } else if (key.id == ID_LOG) {
        fprintf(output, "{\"entry\":%" PRIu64, load_u64(key.sub + 1));
        print_log_entry(output, record);
    } else {
        exporter->continuations += is_continuation_key(key, CONTINUATION_PIN, 2);
        exporter->highest = key.id == ID_HIGHEST ? (uint64_t)read_value(&record).integer : exporter->highest;
        return;
    }
    end_line(exporter);
}

/*
 * Whether a record is a size or an index's content. These are neither exported nor checked, so an export
 * followed by an import repairs damage to them.
 */
static bool is_derived(gem_kind kind, struct key key)
{
    return kind != 0 && key.size > 0 && kind != GEM_COUNTER && (kind == GEM_INDEX || !is_element(key));
}

/* Returns the highest id that it met. */
static uint64_t print_records(struct exporter *exporter, struct reachable *reachable)
{
    struct record_scan *scan = scan_new(EVERYTHING, SURVEY_RECORDS);
    gem_kind kind = 0;

    scan->doing = isatty(STDOUT_FILENO) ? NULL : "exporting records";
    while (scan_next(scan)) {
        if (!reachable_has(reachable, scan->key.id))
            continue;
        kind = scan->new_id ? kind_at(scan->key, scan->record) : kind;

        bool derived = is_derived(kind, scan->key);
        if (!derived && !record_is_valid(kind, scan->key, scan->record))
            gem_raise_hint(GEM_REPOSITORY_ERROR, "run `gempool verify`",
                           "the repository is damaged: object %" PRIu64 " has a malformed record",
                           scan->key.id);
        /* An empty root has no records, so it has no line either. */
        if (kind == 0)
            print_system_record(exporter, scan->key, reader_of(scan->record));
        else if (scan->new_id)
            print_object(exporter, scan, kind);
        if (kind != 0 && !derived && is_element(scan->key))
            print_element(exporter, scan, kind);
    }
    return scan->highest_id;
}

static void export_all(void *data)
{
    struct exporter *exporter = data;
    struct reachable *reachable = reachable_new(0);

    reachable_skip_index_entries(reachable);
    reachable_from(reachable, ID_ROOT, ID_CONTINUATIONS);
    progress_end();
    fprintf(exporter->output, "{\"format\":\"" EXPORT_FORMAT "\",\"version\":%d", EXPORT_VERSION);
    end_line(exporter);

    uint64_t highest = print_records(exporter, reachable);
    highest = highest > exporter->highest ? highest : exporter->highest;
    fprintf(exporter->output, "{\"end\":true,\"lines\":%" PRId64 ",\"highest_id\":%" PRIu64,
            exporter->lines + 1, highest >= ID_FIRST_FREE ? highest : ID_FIRST_FREE - 1);
    end_line(exporter);
    if (fflush(exporter->output) != 0)
        cannot_write();
    progress_end();
    if (exporter->continuations > 0)
        fprintf(stderr, "left out %" PRId64 " open continuation%s, which only a backup keeps\n",
                exporter->continuations, exporter->continuations == 1 ? "" : "s");
    if (exporter->objects != numbers_count(reachable->order))
        gem_raise_hint(GEM_REPOSITORY_ERROR, "`gempool verify` lists them",
                       "the export is whole, but has references that lead nowhere, which an import refuses");
}

enum status command_export(struct invocation *invocation)
{
    /* A stream of its own, since stdout is line-buffered, which would be slow. */
    struct exporter exporter = {.output = fdopen(dup(STDOUT_FILENO), "w")};

    if (exporter.output == NULL)
        return status_of(FAIL("cannot write the export: %s", strerror(errno)));
    signal(SIGXFSZ, SIG_IGN);

    bool done = scan_in_session(invocation->home, "gempool export", export_all, &exporter);
    bool closed = fclose(exporter.output) == 0;
    return status_of(done && (closed || FAIL("cannot write the export: %s", strerror(errno))));
}
