/* Moves tasks from list to list. Every move writes the task, so of two that race, one conflicts. */
#include "fcgi-worker/tasks/queue.h"

#include <gempool/clock.h>
#include <gempool/crypto.h>
#include <gempool/memory.h>
#include <gempool/object.h>
#include <inttypes.h>
#include <stdlib.h>

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/system_objects.h"
#include "fcgi-worker/tasks/task_edit.h"

#define TASK_CLASS "gempool.Task"
#define QUEUES "task queues"
#define IDS "task ids"

enum {
    LONGEST_BACKOFF_MS = 3600 * 1000,
    CLAIM_COPIES = 64, /* with a wide margin, which also covers the lists */
    SPARED_LIMIT = 20  /* so that a task which takes the stone down with it is set aside in the end */
};

static const char *const list_names[] = {[GEM_TASK_QUEUED] = "queued",
                                         [GEM_TASK_RUNNING] = "running",
                                         [GEM_TASK_DONE] = "done",
                                         [GEM_TASK_FAILED] = "failed"};

gem_object *queues_of(const char *application)
{
    return system_object(application, QUEUES, NULL);
}

gem_object *queue_find(const char *application, const char *kind)
{
    gem_object *queues = queues_of(application);

    return queues != NULL ? gem_get_object(queues, kind) : NULL;
}

static void store_option(gem_object *queue, const char *name, int64_t value)
{
    if (gem_get_int_or(queue, name, 0) != value)
        gem_set(queue, name, value);
}

gem_object *queue_declare(const char *application, const struct task_kind *kind)
{
    gem_object *queue = queue_find(application, kind->name);

    if (queue == NULL) {
        queue = gem_new_object("gempool.TaskQueue");
        gem_set(queue, "kind", kind->name);
        gem_set(queue, "ids", system_object(application, IDS, gem_new_dict));
        for (size_t i = 0; i <= GEM_TASK_FAILED; i++)
            gem_set(queue, list_names[i], gem_new_dict());
        gem_set(system_object(application, QUEUES, gem_new_dict), kind->name, queue);
    }
    store_option(queue, "limit", kind->options.queue_limit);
    store_option(queue, "keep failed", kind->options.keep_failed_ms);
    store_option(queue, "attempts", kind->options.attempts);
    return queue;
}

gem_object *queue_list(gem_object *queue, gem_task_state state)
{
    if ((unsigned)state > GEM_TASK_FAILED)
        gem_raise(GEM_RANGE_ERROR, "a task has no state %d", (int)state);
    return gem_get_object(queue, list_names[state]);
}

gem_object *queue_find_task(const char *application, const char *id)
{
    gem_object *ids = system_object(application, IDS, NULL);

    return ids != NULL ? gem_get_object(ids, id) : NULL;
}

int64_t queue_time_at(gem_cursor *each)
{
    return strtoll(gem_as_string(gem_cursor_key(each)), NULL, 16);
}

static gem_object *queue_of(gem_object *task)
{
    return gem_get_object(task, "queue");
}

struct place {
    char key[2 * 16 + 2];
};

static void spell_hex(char *text, uint64_t number)
{
    for (int i = 15; i >= 0; i--, number >>= 4)
        text[i] = "0123456789abcdef"[number & 15];
}

static struct place place_of(gem_object *task, int64_t time)
{
    struct place place = {.key[16] = ' '};

    spell_hex(place.key, (uint64_t)time);
    spell_hex(place.key + 17, id_of(task));
    return place;
}

/*
 * Writes a list's entry, or with NULL deletes it, and reads nothing. The task's record says whether the entry
 * is there, and a list has no index. The stone is always changing a busy list's block, which makes it slow to
 * read.
 */
static void write_entry(gem_object *list, struct place place, gem_object *task)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    struct held_key room;
    struct key key =
        element_key(&room, &(struct found){.id = id_of(list), .kind = GEM_DICT}, gem_string(place.key));

    if (task != NULL)
        records_put_values(transaction, key, (gem_value[]){gem_reference(task)}, 1);
    else
        records_delete(transaction, key);
    records_add(transaction, tagged_key(id_of(list), SUBKEY_SIZE), ADDING(task != NULL ? 1 : -1));
}

static void unlist(gem_object *queue, gem_object *task)
{
    gem_task_state state = (gem_task_state)gem_get_int(task, "state");
    struct place place = place_of(task, gem_get_int(task, "time"));

    /* One that has ended may have been forgotten already. */
    if (state >= GEM_TASK_DONE)
        gem_remove(queue_list(queue, state), place.key);
    else
        write_entry(queue_list(queue, state), place, NULL);
}

static void list(gem_object *queue, gem_object *task, gem_task_state state, int64_t time)
{
    write_entry(queue_list(queue, state), place_of(task, time), task);
}

static void edit_and_move(struct task_edit *edit, gem_object *task, gem_task_state state, int64_t time)
{
    gem_object *queue = queue_of(task);

    unlist(queue, task);
    task_edit_add(edit, "state", gem_int(state));
    task_edit_add(edit, "time", gem_int(time));
    task_edit_apply(edit, task);
    list(queue, task, state, time);
}

static void move(gem_object *task, gem_task_state state, int64_t time)
{
    edit_and_move(&(struct task_edit){0}, task, state, time);
}

static void check_size(const char *what, gem_value value)
{
    if ((value.type == GEM_STRING || value.type == GEM_BYTES) && value.size > GEM_TASK_VALUE_LIMIT)
        gem_raise_hint(GEM_LIMIT_ERROR, "put it in an object", "a task's %s may have %d bytes, not %zu", what,
                       GEM_TASK_VALUE_LIMIT, value.size);
}

/*
 * Reads the size without having the commit check it, or all submitters would conflict. So a queue may pass
 * its limit by a few tasks.
 */
static int64_t rough_size(gem_object *dict)
{
    return record_sum(
        records_get(transaction_for_reading(), tagged_key(id_of(dict), SUBKEY_SIZE), READ_UNNOTICED));
}

gem_object *queue_add_task(gem_object *queue, const char *id, gem_value argument, int64_t due)
{
    int64_t limit = gem_get_int(queue, "limit");

    check_size("argument", argument);
    if (rough_size(queue_list(queue, GEM_TASK_QUEUED)) >= limit)
        gem_raise_hint(GEM_LIMIT_ERROR, "see that a task gem is running, or raise the kind's queue_limit",
                       "the queue of \"%s\" is full, with %" PRId64 " tasks", gem_get_string(queue, "kind"),
                       limit);

    gem_object *task = gem_new_object(TASK_CLASS);
    const gem_value names[] = {gem_string("id"), gem_string("queue"), gem_string("attempts"),
                               gem_string("state"), gem_string("time")};
    const gem_value values[] = {gem_string(id), gem_reference(queue), gem_int(0), gem_int(GEM_TASK_QUEUED),
                                gem_int(due)};
    slots_fill(transaction_current(), task, names, values, sizeof names / sizeof *names);
    gem_set(task, "argument", argument);
    list(queue, task, GEM_TASK_QUEUED, due);
    gem_set(gem_get_object(queue, "ids"), id, task);
    return task;
}

gem_object *task_checked(gem_object *task)
{
    if (task == NULL || strcmp(gem_class_of(task), TASK_CLASS) != 0)
        gem_raise(GEM_TYPE_ERROR, "expected a task, not %s", task != NULL ? gem_class_of(task) : "nil");
    return task;
}

gem_task_state gem_task_state_of(gem_object *task)
{
    return (gem_task_state)gem_get_int(task_checked(task), "state");
}

gem_value gem_task_argument(gem_object *task)
{
    return gem_get(task_checked(task), "argument");
}

gem_value gem_task_result(gem_object *task)
{
    return gem_get(task_checked(task), "result");
}

const char *gem_task_error(gem_object *task)
{
    return gem_get_string_or(task_checked(task), "error", NULL);
}

const char *gem_task_error_message(gem_object *task)
{
    return gem_get_string_or(task_checked(task), "message", NULL);
}

bool task_has_ended(gem_object *task)
{
    return gem_task_state_of(task) >= GEM_TASK_DONE;
}

int64_t task_claim(gem_object *task, const struct task_kind *kind, struct claimant claimant)
{
    int64_t attempt = gem_get_int(task, "attempts") + 1;
    struct task_edit edit = {0};

    task_edit_add(&edit, "attempts", gem_int(attempt));
    task_edit_add(&edit, "gem", gem_unsigned(claimant.gem));
    task_edit_add(&edit, "forks", kind->options.forked != NULL ? gem_bool(true) : gem_nil());
    task_edit_add(&edit, "epoch", gem_unsigned(session_current()->link->epoch));
    if (claimant.in_series)
        task_edit_add(&edit, "series", gem_bool(true));
    edit_and_move(&edit, task, GEM_TASK_RUNNING, gem_now_ms());
    return attempt;
}

uint64_t task_gem(gem_object *task)
{
    return (uint64_t)gem_get_int(task, "gem");
}

/* The argument is in the task's record, of which a claim makes several copies. */
bool task_fits(gem_object *task)
{
    const struct record *record = records_get(transaction_for_reading(), key_of(id_of(task)), READ_ASSERTED);

    return record != NULL && record->size < space_room() / CLAIM_COPIES;
}

bool task_is_untried(gem_object *task)
{
    return gem_task_state_of(task) == GEM_TASK_QUEUED && gem_get_int(task, "attempts") == 0;
}

bool task_is_in_series(gem_object *task)
{
    return gem_has(task, "series") && gem_get_int(task, "attempts") == 1;
}

bool task_has_forked_step(gem_object *task)
{
    return gem_equal(gem_get(task, "forks"), gem_bool(true));
}

bool task_has_new_stone(gem_object *task)
{
    return (uint64_t)gem_get_int_or(task, "epoch", 0) != session_current()->link->epoch;
}

/* In an object of its own, since the task is written whole at each of its moves. */
void task_save_forked(gem_object *task, const gem_value *result)
{
    gem_object *saved = gem_new_object("gempool.ForkedResult");

    if (result != NULL)
        gem_set(saved, "value", *result);
    gem_set(task, "forked", saved);
}

bool task_find_forked(gem_object *task, gem_value *result)
{
    gem_object *saved = gem_get_object(task, "forked");

    if (saved == NULL || !gem_has(saved, "value"))
        return false;
    *result = gem_get(saved, "value");
    return true;
}

static bool has_unsaved_result(gem_object *task)
{
    return gem_has(task, "forked") && !task_find_forked(task, &(gem_value){0});
}

/* The number alone would not do: a claim that was sent ahead may be refused, and another gem's succeed. */
bool task_is_at(gem_object *task, uint64_t gem, int64_t attempt)
{
    return gem_find(id_of(task)) != NULL && gem_get_int(task, "state") == GEM_TASK_RUNNING &&
           gem_get_int(task, "attempts") == attempt && task_gem(task) == gem;
}

/* The count of attempts never goes back, since it tells one attempt from another. */
static int64_t attempts_held_against(gem_object *task)
{
    return gem_get_int(task, "attempts") - gem_get_int_or(task, "forgiven", 0);
}

static bool has_crashed(gem_object *task)
{
    return strcmp(gem_get_string_or(task, "error", ""), GEM_TASK_CRASHED) == 0;
}

bool task_is_suspect(gem_object *task, const struct task_kind *kind)
{
    return has_crashed(task) && attempts_held_against(task) + 1 >= kind->options.attempts;
}

void task_succeed(gem_object *task, const struct task_kind *kind, gem_value result)
{
    static const char *const of_attempts[] = {"gem", "epoch", "series", "forks", "error", "message"};
    struct task_edit edit = {0};

    check_size("result", result);
    if (result.type != GEM_NIL || value_is_json_null(result))
        gem_set(task, "result", result);
    if (gem_has(task, "forked"))
        gem_remove(task, "forked");
    for (size_t i = 0; i < sizeof of_attempts / sizeof *of_attempts; i++)
        task_edit_add(&edit, of_attempts[i], gem_nil());
    edit_and_move(&edit, task, GEM_TASK_DONE, gem_now_ms() + kind->options.keep_ms);
}

/* Up to a quarter more at random, so that tasks which failed together do not come back together. */
static int64_t backoff_ms(int64_t first_ms, int64_t failures)
{
    int64_t ms = first_ms;
    uint64_t random;

    for (; failures > 1 && ms < LONGEST_BACKOFF_MS; failures--)
        ms = 2 * ms < LONGEST_BACKOFF_MS ? 2 * ms : LONGEST_BACKOFF_MS;
    gem_random_bytes(&random, sizeof random);
    return ms + (int64_t)(random % (uint64_t)(ms / 4 + 1));
}

/* A message may quote anything, and may have been cut in the middle of a character. */
static const char *as_text(const char *bytes)
{
    char *text = gem_format("%s", bytes);

    utf8_repair(text);
    return text;
}

static void note_error(gem_object *task, const char *class_name, const char *message)
{
    gem_set(task, "error", as_text(class_name));
    gem_set(task, "message", as_text(message));
}

static void set_aside(gem_object *task)
{
    move(task, GEM_TASK_FAILED, gem_now_ms() + gem_get_int(queue_of(task), "keep failed"));
}

/*
 * When a gem dies in a series, the task that is found running may have ended before the fatal one began. So
 * that death counts only if the task's next attempt dies too.
 */
static void forgive_death_in_series(gem_object *task, const char *class_name)
{
    if (gem_has(task, "series") && gem_get_int(task, "attempts") == 2 && attempts_held_against(task) == 2 &&
        has_crashed(task) && strcmp(class_name, GEM_TASK_CRASHED) != 0)
        gem_set(task, "forgiven", 1);
}

bool task_fail(gem_object *task, const struct task_kind *kind, const char *class_name, const char *message)
{
    forgive_death_in_series(task, class_name);

    int64_t failures = attempts_held_against(task);
    bool last = failures >= kind->options.attempts || has_unsaved_result(task);

    note_error(task, class_name, message);
    if (last)
        set_aside(task);
    else
        move(task, GEM_TASK_QUEUED, gem_now_ms() + backoff_ms(kind->options.backoff_ms, failures));
    return last;
}

bool task_fail_undeclared(gem_object *task, const char *class_name, const char *message)
{
    struct task_kind kind = {.options.attempts = gem_get_int_or(queue_of(task), "attempts", 1)};

    return task_fail(task, &kind, class_name, message);
}

bool task_spare(gem_object *task, const struct task_kind *kind)
{
    int64_t spared = gem_get_int_or(task, "spared", 0);
    bool would_repeat_forked = kind->options.forked != NULL && !task_find_forked(task, &(gem_value){0});

    if (spared >= SPARED_LIMIT || has_unsaved_result(task) ||
        (would_repeat_forked && kind->options.attempts == 1))
        return false;
    gem_set(task, "spared", spared + 1);
    gem_set(task, "forgiven", gem_get_int_or(task, "forgiven", 0) + 1);
    move(task, GEM_TASK_QUEUED, gem_now_ms());
    return true;
}

bool gem_cancel_task(gem_object *task)
{
    if (gem_task_state_of(task) != GEM_TASK_QUEUED)
        return false;
    note_error(task, GEM_TASK_CANCELLED, "the task was cancelled");
    set_aside(task);
    return true;
}

bool gem_retry_task(gem_object *task)
{
    if (gem_task_state_of(task) != GEM_TASK_FAILED)
        return false;

    /* The task's id may have been forgotten since, and given to another task. */
    gem_object *ids = gem_get_object(queue_of(task), "ids");
    if (!gem_has(ids, gem_get(task, "id")))
        gem_set(ids, gem_get(task, "id"), task);
    if (has_unsaved_result(task))
        gem_remove(task, "forked");
    gem_remove(task, "spared");
    gem_set(task, "forgiven", gem_get_int(task, "attempts"));
    move(task, GEM_TASK_QUEUED, gem_now_ms());
    return true;
}

void task_forget(gem_object *task)
{
    gem_object *ids = gem_get_object(queue_of(task), "ids");

    unlist(queue_of(task), task);
    gem_remove(task, "forked");
    if (gem_get_object(ids, gem_get(task, "id")) == task)
        gem_remove(ids, gem_get(task, "id"));
}
