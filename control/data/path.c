/* The path command, which shows why an object is not garbage. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "control/base/failure.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/data/commands.h"
#include "control/data/notation.h"
#include "control/data/reachable.h"
#include "control/data/record_formats.h"
#include "control/data/scan.h"
#include "db/core/value.h"

enum {
    LIST_MEMORY = 1 << 20
};

static bool refers_to(struct slice record, uint64_t wanted)
{
    struct reader reader = reader_of(record);

    for (uint64_t id; read_next_reference(&reader, &id);) {
        if (id == wanted)
            return true;
    }
    return false;
}

static void print_step(uint64_t from, uint64_t to)
{
    struct record_scan *scan = scan_new(range_of_object(from), SURVEY_RECORDS);
    struct found found = find_object(scan->transaction, handle_of(to), READ_UNCHECKED);
    gem_value name = class_in(kind_at(key_of(to), record_slice(found.record)), record_slice(found.record));
    const char *class_name = text_printable(scan, name.string, name.size);
    struct place place = {"?"};
    gem_kind kind = 0;

    for (bool more = scan_next(scan); more; more = !refers_to(scan->record, to) && scan_next(scan)) {
        kind = scan->new_id ? kind_at(scan->key, scan->record) : kind;
        if (refers_to(scan->record, to) && record_is_valid(kind, scan->key, scan->record))
            place_of_reference(&place, kind, scan->key, scan->record, to);
    }
    printf("  %s -> %s %" PRIu64 "\n", place.text, class_name, to);
    talloc_free(scan);
}

/* The ids from the goal back to one of gempool's own. A parent was reached before its child. */
static struct numbers *trace_back(struct reachable *reachable, uint64_t id)
{
    struct numbers *ids = numbers_new(reachable, scan_temporary_folder(session_current()), LIST_MEMORY);

    numbers_add(ids, id);
    for (uint64_t position = numbers_count(reachable->order); id >= ID_FIRST_FREE;) {
        if (numbers_at(reachable->order, --position) == id)
            numbers_add(ids, id = numbers_at(reachable->parents, position));
    }
    return ids;
}

static void show_path(void *data)
{
    uint64_t goal = *(const uint64_t *)data;

    if (gem_find(goal) == NULL)
        gem_raise(GEM_DEAD_OBJECT, "there is no object %" PRIu64, goal);

    struct reachable *reachable = reachable_new(goal);
    reachable_from(reachable, ID_ROOT, ID_ROOT + 1);
    reachable_from(reachable, ID_ROOT + 1, ID_FIRST_FREE);
    progress_end();
    if (!reachable_has(reachable, goal))
        gem_raise(GEM_DEAD_OBJECT,
                  "nothing leads to object %" PRIu64
                  ": `gempool collect` deletes it, once no older view needs it",
                  goal);

    struct numbers *ids = trace_back(reachable, goal);
    uint64_t position = numbers_count(ids) - 1;
    puts(system_id_name(numbers_at(ids, position)));
    for (; position > 0; position--)
        print_step(numbers_at(ids, position), numbers_at(ids, position - 1));
}

enum status command_show_path(struct invocation *invocation)
{
    const char *typed = invocation->operands[0];

    errno = 0;

    uint64_t id = strtoull(typed, NULL, 10);
    if (id == 0 || errno != 0 || typed[strspn(typed, "0123456789")] != '\0') {
        failure_set("an object's id is a whole number from 1, not \"%s\"",
                    text_printable(invocation, typed, strlen(typed)));
        return STATUS_USAGE;
    }
    return status_of(scan_in_session(invocation->home, "gempool path", show_path, &id));
}
