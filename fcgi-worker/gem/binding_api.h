/*
 * What the binding of another language needs beyond the public API. The library exports this one table for
 * gempool's own programs. Where a member has no comment, see the function of that name.
 */
#ifndef FCGI_WORKER_GEM_BINDING_API_H
#define FCGI_WORKER_GEM_BINDING_API_H

#include <gempool/app.h>
#include <gempool/collection.h>
#include <gempool/cursor.h>
#include <gempool/task.h>

#include "db/collections/access.h"
#include "db/collections/time_text.h"
#include "db/core/exception.h"
#include "db/core/wait.h"
#include "db/objects/table.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/log/stack.h"

struct binding_api {
    void (*barrier_run)(struct barrier *barrier, gem_callback *body, void *data);
    void (*barrier_go_on)(const struct barrier *barrier);

    void (*per_stack_add)(void *variable, size_t size);
    void (*wait_on_switch)(void (*callback)(bool leaving));
    void (*wait_ask_before_sharing)(bool (*may_share)(enum wait_reason reason));
    void (*wait_give_way)(void);
    bool (*attempt_can_run_again)(void);
    bool (*attempt_is_alone)(void);
    __attribute__((noreturn)) void (*attempt_run_again_alone)(void);

    void (*stack_supply)(frame_supplier *supplier, void *data);
    void (*stack_add_frame)(struct frame_sink *sink, const char *function, const char *file, int line);
    void (*stack_add_variable)(struct frame_sink *sink, const char *name, const char *value);
    void (*vocabulary_add)(const void *bytes, size_t size);
    bool (*is_secret_name)(const char *name, size_t size);

    size_t (*space_room)(void);
    void (*space_expect)(size_t size);
    void (*space_set_script_bytes)(size_t size);
    void (*space_stand_in)(void);

    bool (*utf8_valid)(const void *text, size_t size);
    int (*utf8_bad_line)(const char *text, size_t size);
    bool (*utf8_is_cut_text)(const void *bytes, size_t size);
    void (*buffer_grow)(struct buffer *buffer, size_t more);
    void (*json_add_value)(const struct json_output *output, gem_value value, const char *const *follow);
    void (*json_add_key)(const struct json_output *output, gem_value key, bool is_first);
    bool (*json_is_named)(const char *const *follow, gem_value key);
    bool (*is_password_hash)(gem_value value);
    bool (*is_secret_field)(gem_value name, gem_value value);
    void (*reply_set_body)(gem_request *request, const char *type, struct slice body);
    void (*pages_use_lua_conventions)(void);

    struct header (*object_header)(gem_object *object);
    void (*object_member)(gem_object *object, const gem_value *key, struct member *member);
    gem_object *(*object_new)(unsigned kind, const char *class_name);
    void (*object_fill)(gem_object *object, const struct contents *contents);
    gem_object *(*object_make)(unsigned kind, const char *class_name, const struct contents *contents);
    gem_kind (*object_shape)(gem_object *object);
    int64_t (*table_length)(gem_object *table);
    void (*table_spread)(gem_object *table);
    int64_t (*array_movable_size)(gem_object *object);
    void (*array_move)(gem_object *array, int64_t from, int64_t to);
    bool (*cursor_step)(gem_cursor *cursor, gem_value *key, gem_value *value);
    int (*index_path_count)(gem_object *object);

    /* Strings that getters have returned since the mark are given back: the caller has copied them. */
    size_t (*mark_strings)(void);
    void (*give_back_strings)(size_t mark);

    /* Whether this thread has a transaction or a view; and whether a commit would write anything. */
    bool (*can_use_objects)(void);
    bool (*has_changes)(void);

    /* At the outermost level: works out which new objects a commit would drop, and asks of one. */
    void (*find_unreachable)(void);
    bool (*is_unreachable)(gem_object *object);

    bool (*spelling_nearer)(const char *typed, const char *known, int *best);
    const gem_declaration *(*own_mark)(void);
    void (*own_take_back)(const gem_declaration *mark);
    void (*own_apply_or_take_back)(const char *name, const gem_declaration *mark, bool may_commit);
    bool (*collection_exists)(const char *name);
    const char *(*collections_as_json)(void);
    struct field_facts (*field_of_record)(gem_object *object, gem_value name);
    __attribute__((noreturn)) void (*raise_invalid)(const char *field, const char *problem);
    const char *(*time_write)(gem_value seconds, char text[TIME_TEXT_SIZE]);
    bool (*form_field)(gem_request *request, const char *collection, bool updates, gem_field *field);
    bool (*form_has)(gem_request *request, const char *name, gem_value value);
    bool (*exception_has_fields)(const gem_exception *exception);

    void (*task_registry_convert_forked)(gem_app *app, const char *kind, gem_task_step *convert);

    const struct launch *(*launch_of)(const gem_app *app);
    int64_t (*launch_number)(const struct launch *launch, const char *name);
};

extern const struct binding_api gempool_private_binding_api;
#define BINDING gempool_private_binding_api

#endif
