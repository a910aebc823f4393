/* Rewrites a task's record, or goes slot by slot if an application's index has to follow. */
#include "fcgi-worker/tasks/task_edit.h"

#include <gempool/object.h>

#include "db/core/audit.h"
#include "db/core/value.h"
#include "db/objects/index.h"
#include "db/objects/slots.h"

void task_edit_add(struct task_edit *edit, const char *name, gem_value value)
{
    REQUIRE(edit->count < TASK_EDIT_LIMIT);
    edit->names[edit->count] = gem_string(name);
    edit->values[edit->count++] = value;
}

static void apply_singly(const struct task_edit *edit, gem_object *task)
{
    for (size_t i = 0; i < edit->count; i++) {
        if (edit->values[i].type != GEM_NIL)
            gem_set(task, edit->names[i], edit->values[i]);
        else
            gem_remove(task, edit->names[i]);
    }
}

static void write_slot(struct buffer *record, const struct task_edit *edit, size_t i)
{
    if (edit->values[i].type == GEM_NIL)
        return;
    write_value(record, edit->names[i]);
    write_value(record, edit->values[i]);
}

static size_t position_of(const struct task_edit *edit, gem_value name)
{
    size_t i = 0;

    while (i < edit->count &&
           (edit->names[i].size != name.size || memcmp(edit->names[i].bytes, name.bytes, name.size) != 0))
        i++;
    return i;
}

void task_edit_apply(const struct task_edit *edit, gem_object *task)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);

    if (upkeep_needed(transaction, task)) {
        apply_singly(edit, task);
        return;
    }

    struct found found = find_object(transaction, task, READ_ASSERTED);
    struct buffer *record = &transaction->scratch;
    struct reader slots = slots_of(&found);
    bool met[TASK_EDIT_LIMIT] = {false};
    gem_value name;
    gem_value value;

    record->size = 0;
    buffer_add(record, found.record->bytes, (size_t)(slots.at - found.record->bytes));
    for (const uint8_t *slot = slots.at; slots_next(&slots, &name, &value); slot = slots.at) {
        size_t i = position_of(edit, name);
        if (i == edit->count) {
            buffer_add(record, slot, (size_t)(slots.at - slot));
        } else {
            write_slot(record, edit, i);
            met[i] = true;
        }
    }
    for (size_t i = 0; i < edit->count; i++) {
        if (!met[i])
            write_slot(record, edit, i);
    }
    records_put(transaction, key_of(found.id), buffer_slice(record));
    buffer_clear(record);
}
