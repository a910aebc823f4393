/* Tasks, periodic jobs and service loops. */
#include "db/core/value.h"
#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/copy.h"
#include "fcgi-worker/lua/declare.h"
#include "fcgi-worker/lua/pool.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/store.h"
#include "fcgi-worker/lua/task_list.h"
#include "fcgi-worker/lua/undo.h"

static const char *const states[] = {"queued", "running", "done", "failed", NULL};

/* Either may be NULL. */
struct labels {
    const char *handler;
    const char *forked;
};

struct step {
    const struct labels *labels;
    gem_value value; /* the input, and then the result */
};

/* Whether KEPT_FORKED is this attempt's. Each attempt of a forked kind has a new thread. */
static _Thread_local bool has_forked;

/* A forked step has no transaction, so its result stays in Lua. It is frozen, as the handler may be rerun. */
static int call_forked(lua_State *L)
{
    const struct step *step = vm_data(L);

    declared_push(L, step->labels->forked);
    value_push(L, step->value);
    vm_call(L, 1, 1);
    seal_freeze_tables(L, 1);
    kept_set(L, KEPT_FORKED);
    return 0;
}

static gem_value run_forked(gem_value argument, void *labels)
{
    vm_enter(pool_vm(), call_forked, &(struct step){labels, argument});
    has_forked = true;
    return gem_nil();
}

static int store_forked(lua_State *L)
{
    kept_push(L, KEPT_FORKED);
    *(gem_value *)vm_data(L) = value_lasting(store_begin(L, 1, 0));
    return 0;
}

/* Makes objects of a forked step's result, to be saved for later attempts. */
static gem_value convert_forked(gem_value result, void *labels)
{
    (void)labels;
    vm_enter(pool_vm(), store_forked, &result);
    return result;
}

/* The tables that an earlier attempt's forked step returned were saved as parts, and become tables again. */
static void push_input(lua_State *L, gem_value input)
{
    gem_object *saved = gem_get_object(gem_current_task(), "forked");

    if (saved != NULL && input.type == GEM_REFERENCE &&
        BINDING.object_header(input.object).parent == id_of(saved)) {
        copy_push_with_parts(L, input.object);
        seal_freeze_tables(L, lua_gettop(L));
    } else {
        value_push(L, input);
    }
}

static int call_task_handler(lua_State *L)
{
    struct step *step = vm_data(L);

    if (step->labels->handler != NULL)
        declared_push(L, step->labels->handler);
    if (has_forked)
        kept_push(L, KEPT_FORKED);
    else
        push_input(L, step->value);
    if (step->labels->handler != NULL)
        vm_call(L, 1, 1);
    step->value = value_lasting(store_begin(L, 1, 0));
    return 0;
}

static gem_value run_task_handler(gem_value input, void *labels)
{
    struct step step = {labels, input};

    vm_enter(pool_vm(), call_task_handler, &step);
    return step.value;
}

static int declare_kind(lua_State *L)
{
    const char *name = text_at(L, 1);
    struct labels labels = {0};
    gem_task_kind_options options = {0};

    lua_settop(L, 3);
    options_check(L, 3,
                  GEM_LIST("forked", "attempts", "backoff_ms", "timeout_ms", "at_once", "queue_limit",
                           "keep_ms", "keep_failed_ms", "resource"));

    bool forks = option_push(L, 3, "forked") != LUA_TNIL;
    if (forks) {
        labels.forked = declare_function(L, lua_gettop(L), "forked step", name);
        options.forked = run_forked;
    }
    if (!forks || !lua_isnil(L, 2))
        labels.handler = declare_function(L, 2, "task", name);
    options.attempts = option_integer(L, 3, "attempts", 0);
    options.backoff_ms = option_integer(L, 3, "backoff_ms", 0);
    options.timeout_ms = option_integer(L, 3, "timeout_ms", 0);
    options.at_once = option_integer(L, 3, "at_once", 0);
    options.queue_limit = option_integer(L, 3, "queue_limit", 0);
    options.keep_ms = option_integer(L, 3, "keep_ms", 0);
    options.keep_failed_ms = option_integer(L, 3, "keep_failed_ms", 0);
    options.resource = option_text(L, 3, "resource");
    if (pool_declaring() == NULL)
        return 0;
    options.data = talloc_memdup(pool_declaring(), &labels, sizeof labels);
    if (options.data == NULL)
        gem_raise(GEM_OUT_OF_MEMORY, "there is no memory for a declaration");
    gem_task_kind_with(pool_declaring(), name, run_task_handler, &options, sizeof options);
    BINDING.task_registry_convert_forked(pool_declaring(), name, convert_forked);
    return 0;
}

static int declare_periodic(lua_State *L)
{
    const char *name = text_at(L, 1);
    lua_Integer interval_ms = luaL_checkinteger(L, 2);
    void *label = declare_function(L, 3, "periodic job", name);

    if (label != NULL)
        gem_periodic(pool_declaring(), name, interval_ms, declared_run, label);
    return 0;
}

static void run_turn(void *label)
{
    declared_run(label);
}

static int declare_service(lua_State *L)
{
    const char *resource = text_at(L, 1);
    void *label = declare_function(L, 2, "service", resource);

    if (label != NULL)
        gem_service(pool_declaring(), resource, run_turn, label);
    return 0;
}

static const char *application_or(lua_State *L, const char *named)
{
    return named != NULL ? named : vm_of(L)->application;
}

static int submit(lua_State *L)
{
    bool existed;
    gem_submit_options options = {.kind = text_at(L, 1), .existed = &existed};

    lua_settop(L, 3);
    options_check(L, 3, GEM_LIST("id", "run_at_ms", "delay_ms", "application"));
    options.id = option_text(L, 3, "id");
    options.run_at_ms = option_integer(L, 3, "run_at_ms", 0);
    options.delay_ms = option_integer(L, 3, "delay_ms", 0);
    options.application = application_or(L, option_text(L, 3, "application"));

    gem_object *task = gem_submit_with(store_begin(L, 2, 0), &options, sizeof options);
    store_end(L, 2);
    proxy_push(L, task);
    /* A new task is the only result, so that the call can end a list or another call's arguments. */
    return existed ? 1 + return_flag(L, true) : 1;
}

static void field_set_value(lua_State *L, const char *name, gem_value value)
{
    value_push(L, value);
    lua_setfield(L, -2, name);
}

/* Without an argument it is the running task, and says only what a forked step can know. */
static int describe_task(lua_State *L)
{
    bool is_current = lua_isnone(L, 1);
    gem_object *task = is_current ? gem_current_task() : object_at(L, 1);

    if (task == NULL)
        return return_text(L, NULL);
    lua_newtable(L);
    field_set_text(L, "id", gem_task_id(task));
    field_set_text(L, "kind", gem_task_kind_name(task));
    field_set_integer(L, "attempts", gem_task_attempts(task));
    if (is_current)
        return 1;
    field_set_text(L, "state", states[gem_task_state_of(task)]);
    field_set_value(L, "argument", gem_task_argument(task));
    field_set_value(L, "result", gem_task_result(task));
    field_set_text(L, "error", gem_task_error(task));
    field_set_text(L, "error_message", gem_task_error_message(task));
    return 1;
}

static int find_task(lua_State *L)
{
    return proxy_push(L, gem_find_task(application_or(L, text_or(L, 2, NULL)), text_at(L, 1)));
}

static int list_tasks(lua_State *L)
{
    const char *kind = text_at(L, 1);
    gem_task_state state = (gem_task_state)luaL_checkoption(L, 2, "queued", states);

    return task_list_push(L, gem_list_tasks(application_or(L, text_or(L, 3, NULL)), kind, state));
}

static int cancel_task(lua_State *L)
{
    return return_flag(L, gem_cancel_task(object_at(L, 1)));
}

static int retry_task(lua_State *L)
{
    return return_flag(L, gem_retry_task(object_at(L, 1)));
}

/* Makes a plain list of any list. It leaves out the true that follows a task in { gem.submit(...) }. */
static int copy_list(lua_State *L)
{
    lua_Integer count = luaL_len(L, 1);

    lua_newtable(L);
    for (lua_Integer i = 1; i <= count; i++) {
        int type = lua_geti(L, 1, i);
        if (type == LUA_TNIL)
            return luaL_error(L, "the list of tasks has nothing at position %I", i);
        if (i > 1 && i == count && type == LUA_TBOOLEAN && lua_toboolean(L, -1))
            lua_pop(L, 1);
        else
            lua_rawseti(L, 2, i);
    }
    return 1;
}

static int wait_for_tasks(lua_State *L)
{
    static const char *const outcomes[] = {"success", "failed", "crashed", "timed out"};
    lua_Integer timeout_ms = luaL_checkinteger(L, 2);

    luaL_argexpected(L, lua_istable(L, 1) || lua_isuserdata(L, 1), 1, "list of tasks");
    lua_pushcfunction(L, copy_list);
    lua_pushvalue(L, 1);
    vm_call(L, 1, 1);

    size_t count = lua_rawlen(L, -1);
    gem_object **tasks = lua_newuserdatauv(L, count * sizeof(gem_object *), 0);
    for (size_t i = 0; i < count; i++, lua_pop(L, 1)) {
        lua_rawgeti(L, -2, (lua_Integer)i + 1);
        tasks[i] = proxy_object(L, -1);
        luaL_argcheck(L, tasks[i] != NULL, 1, "it has something that is no task");
    }
    undo_before_commit(L);

    gem_wait_outcome outcome = gem_wait_for_tasks(tasks, count, timeout_ms);
    undo_after_commit(L);
    lua_pushboolean(L, outcome == GEM_WAIT_SUCCESS);
    lua_pushstring(L, outcomes[outcome]);
    return 2;
}

static int stopping(lua_State *L)
{
    return return_flag(L, gem_stopping());
}

static int pause_thread(lua_State *L)
{
    return return_flag(L, gem_pause(luaL_checkinteger(L, 1)));
}

void tasks_open(lua_State *L)
{
    static const luaL_Reg functions[] = {{"task", declare_kind},
                                         {"periodic", declare_periodic},
                                         {"service", declare_service},
                                         {"submit", submit},
                                         {"task_info", describe_task},
                                         {"find_task", find_task},
                                         {"list_tasks", list_tasks},
                                         {"cancel_task", cancel_task},
                                         {"retry_task", retry_task},
                                         {"wait_for_tasks", wait_for_tasks},
                                         {"stopping", stopping},
                                         {"pause", pause_thread},
                                         {0}};

    vm_add_functions(L, functions);
    task_list_open(L);
}
