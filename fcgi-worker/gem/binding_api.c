/* The table of private functions that a binding uses. */
#include "fcgi-worker/gem/binding_api.h"

#include "db/collections/own.h"
#include "db/core/spelling.h"
#include "db/core/value.h"
#include "db/log/secrets.h"
#include "db/log/vocabulary.h"
#include "db/objects/cursor.h"
#include "db/objects/index.h"
#include "db/objects/reorder.h"
#include "db/transaction/records.h"
#include "fcgi-worker/app/app.h"
#include "fcgi-worker/http/forms.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/http/withheld.h"
#include "fcgi-worker/scheduler/attempt.h"
#include "fcgi-worker/tasks/task_registry.h"
#include "fcgi-worker/web/pages.h"

static size_t mark_strings(void)
{
    return records_mark(transaction_current());
}

static void give_back_strings(size_t mark)
{
    records_take_back(transaction_current(), mark);
}

static bool can_use_objects(void)
{
    const struct transaction *transaction = transaction_if_any();

    return transaction != NULL && transaction->standing != STANDING_NONE;
}

static bool has_changes(void)
{
    return commit_has_writes(transaction_current());
}

static void find_unreachable(void)
{
    commit_mark_reachable(transaction_current());
}

static bool is_unreachable(gem_object *object)
{
    const struct write *creation = writes_creation(transaction_current()->writes, id_of(object));

    return creation != NULL && !write_is_carried(creation);
}

static const struct launch *launch_of(const gem_app *app)
{
    return app->launch;
}

const struct binding_api gempool_private_binding_api = {
    .barrier_run = barrier_run,
    .barrier_go_on = barrier_go_on,
    .per_stack_add = per_stack_add,
    .wait_on_switch = wait_on_switch,
    .wait_ask_before_sharing = wait_ask_before_sharing,
    .wait_give_way = wait_give_way,
    .attempt_can_run_again = attempt_can_run_again,
    .attempt_is_alone = attempt_is_alone,
    .attempt_run_again_alone = attempt_run_again_alone,
    .stack_supply = stack_supply,
    .stack_add_frame = stack_add_frame,
    .stack_add_variable = stack_add_variable,
    .vocabulary_add = vocabulary_add,
    .is_secret_name = is_secret_name,
    .space_room = space_room,
    .space_expect = space_expect,
    .space_set_script_bytes = space_set_script_bytes,
    .space_stand_in = space_stand_in,
    .utf8_valid = utf8_valid,
    .utf8_bad_line = utf8_bad_line,
    .buffer_grow = buffer_grow,
    .json_add_value = json_add_value,
    .json_add_key = json_add_key,
    .reply_set_body = reply_set_body,
    .utf8_is_cut_text = utf8_is_cut_text,
    .json_is_named = json_is_named,
    .is_password_hash = is_password_hash,
    .is_secret_field = is_secret_field,
    .pages_use_lua_conventions = pages_use_lua_conventions,
    .object_header = object_header,
    .object_member = object_member,
    .object_new = object_new,
    .object_fill = object_fill,
    .object_make = object_make,
    .object_shape = object_shape,
    .table_length = table_length,
    .table_spread = table_spread,
    .array_movable_size = array_movable_size,
    .array_move = array_move,
    .cursor_step = cursor_step,
    .index_path_count = index_path_count,
    .mark_strings = mark_strings,
    .give_back_strings = give_back_strings,
    .can_use_objects = can_use_objects,
    .has_changes = has_changes,
    .find_unreachable = find_unreachable,
    .is_unreachable = is_unreachable,
    .spelling_nearer = spelling_nearer,
    .own_mark = own_mark,
    .own_take_back = own_take_back,
    .own_apply_or_take_back = own_apply_or_take_back,
    .collection_exists = collection_exists,
    .collections_as_json = collections_as_json,
    .field_of_record = field_of_record,
    .raise_invalid = raise_invalid,
    .time_write = time_write,
    .form_field = form_field,
    .form_has = form_has,
    .exception_has_fields = exception_has_fields,
    .task_registry_convert_forked = task_registry_convert_forked,
    .launch_of = launch_of,
    .launch_number = launch_number,
};
