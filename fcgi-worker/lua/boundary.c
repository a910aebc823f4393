/* Turns exceptions into Lua errors and back, and carries all other unwinding across Lua untouched. */
#include <stdio.h>

#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/trace.h"
#include "fcgi-worker/lua/undo.h"

enum {
    ERROR_TEXT_SIZE = sizeof(gem_exception) + 16
};

void vm_use(struct vm *vm, struct login *login)
{
    if (!vm->is_shell)
        return;
    if (login->closed)
        gem_raise(GEM_USAGE_ERROR, "that session has logged out");
    vm->login = login;
    gem_use(login->session);
}

static void choose_login(lua_State *L, struct vm *vm)
{
    struct login *login = vm->forced != NULL ? vm->forced : proxy_login(L, 1);

    vm->forced = NULL;
    vm_use(vm, login != NULL ? login : vm->usual);
}

static size_t spell(const gem_exception *exception, char text[ERROR_TEXT_SIZE])
{
    return (size_t)snprintf(text, ERROR_TEXT_SIZE, "%s: %s%s%s", exception->class_name, exception->message,
                            exception->hint[0] != '\0' ? "; hint: " : "", exception->hint);
}

void vm_stop_if_unwinding(lua_State *L)
{
    if (!vm_is_unwinding(vm_of(L)))
        return;
    luaL_checkstack(L, 1, NULL);
    lua_pushliteral(L, "this attempt is being abandoned");
    lua_error(L);
}

static void respell_names(char *text)
{
    for (char *at = text; (at = strstr(at, "gem_")) != NULL; at += strlen("gem_"))
        at[strlen("gem")] = '.';
}

/* The library's complaints of misuse name its C functions. */
static void reword(const struct vm *vm, gem_exception *exception)
{
    if (strcmp(exception->class_name, GEM_USAGE_ERROR) != 0)
        return;
    if (strstr(exception->hint, "gem_login") != NULL)
        snprintf(exception->hint, sizeof exception->hint, "%s",
                 vm->is_shell ? "in a test, call app:look() first"
                              : "in a forked step, use objects inside gem.transact");
    respell_names(exception->message);
    respell_names(exception->hint);
}

static int throw_exception(lua_State *L, const struct barrier *barrier)
{
    struct vm *vm = vm_of(L);
    char text[ERROR_TEXT_SIZE];

    luaL_checkstack(L, 3, NULL);
    vm_stop_if_unwinding(L);
    vm->carrying = vm->raising && strcmp(barrier->exception.message, vm->failure.message) == 0;
    vm->raising = false;
    if (vm->carrying) {
        kept_push(L, KEPT_ERROR);
        return lua_error(L);
    }
    vm->caught = barrier->exception;
    reword(vm, &vm->caught);
    spell(&vm->caught, text);
    return luaL_error(L, "%s", text);
}

int vm_guarded(lua_State *L, lua_CFunction function)
{
    struct vm *vm = vm_of(L);
    struct entry *entry = vm->entry;
    sigjmp_buf landing;

    /* A finalizer runs at any allocation, in the middle of some other function and some other transaction. */
    if (entry == NULL || lua_gc(L, LUA_GCISRUNNING) < 0)
        return luaL_error(L, "a finalizer cannot use gempool");
    vm_stop_if_unwinding(L);

    sigjmp_buf *outer_landing = entry->barrier.landing;
    lua_State *outer_thread = entry->thread;
    if (sigsetjmp(landing, 0) != 0)
        return throw_exception(L, &entry->barrier);
    entry->barrier.landing = &landing;
    entry->thread = L;
    if (vm->is_shell)
        choose_login(L, vm);

    int results = function(L);
    entry->barrier.landing = outer_landing;
    entry->thread = outer_thread;
    return results;
}

static int call_guarded(lua_State *L)
{
    return vm_guarded(L, lua_tocfunction(L, lua_upvalueindex(1)));
}

bool vm_is_guarded(lua_State *L, int index)
{
    return lua_tocfunction(L, index) == call_guarded;
}

void vm_push_function(lua_State *L, lua_CFunction function, int upvalues)
{
    lua_pushcfunction(L, function);
    lua_insert(L, -1 - upvalues);
    lua_pushcclosure(L, call_guarded, upvalues + 1);
}

void vm_add_functions(lua_State *L, const luaL_Reg *functions)
{
    for (; functions->name != NULL; functions++) {
        vm_push_function(L, functions->func, 0);
        lua_setfield(L, -2, functions->name);
    }
}

/* An error that Lua code caught may have left the landing in a function that is gone. */
void vm_call(lua_State *L, int arguments, int results)
{
    struct vm *vm = vm_of(L);
    sigjmp_buf *landing = vm->entry->barrier.landing;
    struct login *login = vm->login;

    lua_call(L, arguments, results);
    vm->entry->barrier.landing = landing;
    vm->entry->thread = L;
    vm_stop_if_unwinding(L);
    if (!login->closed)
        vm_use(vm, login);
}

static int to_text(lua_State *L)
{
    luaL_tolstring(L, 1, NULL);
    return 1;
}

const char *vm_to_text(lua_State *L, int index)
{
    lua_pushvalue(L, index);
    lua_pushcfunction(L, to_text);
    lua_insert(L, -2);
    vm_call(L, 1, 1);
    return lua_tostring(L, -1);
}

static bool ends_with(const char *text, size_t size, const char *end, size_t end_size)
{
    return size >= end_size && memcmp(text + size - end_size, end, end_size) == 0;
}

void vm_read_error(lua_State *L, int index, gem_exception *exception)
{
    const struct vm *vm = vm_of(L);
    char caught[ERROR_TEXT_SIZE];
    size_t size;

    *exception = (gem_exception){.class_name = LUA_ERROR};
    if (lua_type(L, index) != LUA_TSTRING && !luaL_callmeta(L, index, "__tostring")) {
        trace_describe(L, index, exception->message, sizeof exception->message);
        return;
    }
    if (lua_type(L, index) == LUA_TSTRING)
        lua_pushvalue(L, index);

    const char *text = luaL_tolstring(L, -1, &size);
    /* Each time that it was thrown again, a position went in front. */
    if (vm->caught.class_name[0] != '\0' && ends_with(text, size, caught, spell(&vm->caught, caught))) {
        *exception = vm->caught;
    } else {
        snprintf(exception->message, sizeof exception->message, "%s", text);
        if (ends_with(text, size, "stack overflow", strlen("stack overflow")))
            snprintf(exception->class_name, sizeof exception->class_name, GEM_ALMOST_OUT_OF_STACK);
    }
    lua_pop(L, 2);
}

/* Lua calls it where the error was thrown, with the stack still there. */
static int note_error(lua_State *L)
{
    struct vm *vm = vm_of(L);

    kept_push(L, KEPT_ERROR);
    bool known = vm->carrying && lua_rawequal(L, 1, -1);
    lua_settop(L, 1);
    if (!known && !vm_is_unwinding(vm)) {
        vm_read_error(L, 1, &vm->failure);
        talloc_free(vm->trace);
        vm->trace = trace_take(L, 1);
    }
    return 1;
}

static void supply_frames(struct frame_sink *sink, void *data)
{
    struct vm *vm = data;
    struct trace *live = vm->raising ? NULL : trace_take(vm->running, 0);

    trace_supply(vm->raising ? vm->trace : live, sink);
    talloc_free(live);
}

/*
 * An ordinary error becomes a Lua error, which pcall may catch. The rest are for the server to handle: it
 * resumes some, and the others end the attempt or run it again.
 */
static gem_handling on_exception(const gem_exception *exception, void *data)
{
    const struct entry *entry = data;
    bool final = gem_exception_is(exception, GEM_TIMEOUT) || gem_exception_is(exception, GEM_OUT_OF_MEMORY) ||
                 gem_exception_is(exception, GEM_REPOSITORY_ERROR);

    return gem_exception_is(exception, GEM_ERROR) && (entry->vm->is_shell || !final) ? GEM_UNWIND : GEM_PASS;
}

static void run_protected(void *data)
{
    struct entry *entry = data;

    entry->status = lua_pcall(entry->thread, 0, LUA_MULTRET, entry->handler_index);
}

static void raise_failure(void *data)
{
    const struct vm *vm = data;

    gem_raise_hint(vm->failure.class_name, vm->failure.hint, "%s", vm->failure.message);
}

static void end_raising(void *data)
{
    struct vm *vm = data;

    vm->raising = false;
    BINDING.stack_supply(NULL, NULL);
}

static void raise_in_c(struct vm *vm)
{
    vm->raising = true;
    if (vm->entry != NULL || vm->is_shell)
        raise_failure(vm);
    BINDING.stack_supply(supply_frames, vm);
    gem_ensure(raise_failure, end_raising, vm);
}

/* Where Lua did not call note_error, or that failed too. */
static void note_bare_error(struct vm *vm, int status)
{
    TALLOC_FREE(vm->trace);
    vm->failure =
        status == LUA_ERRMEM
            ? (gem_exception){.class_name = GEM_OUT_OF_MEMORY, .message = "Lua is out of memory"}
            : (gem_exception){.class_name = LUA_ERROR, .message = "an error came while handling one"};
}

static void begin_outermost(struct vm *vm)
{
    vm->carrying = false;
    if (vm->is_shell)
        return;
    BINDING.stack_supply(supply_frames, vm);
    limits_begin(vm);
}

/* Whatever the outcome, nothing of this run is left for the next. */
static bool end_outermost(struct vm *vm, gem_exception *complaint)
{
    if (vm->is_shell)
        return true;
    BINDING.stack_supply(NULL, NULL);
    request_forget(vm);
    undo_forget(vm->main, vm->login);

    bool untouched = reset_all(vm, complaint);
    return limits_end(vm, complaint) && untouched;
}

static void cross(struct vm *vm, lua_State *L, void *data)
{
    struct entry entry;
    gem_exception complaint;
    struct login *login = vm->login;
    bool was_raising = vm->raising;

    /* Set one by one: the barrier's exception is large, and this runs for every request. */
    entry.barrier.landing = NULL;
    entry.barrier.handler = on_exception;
    entry.outer = vm->entry;
    entry.thread = L;
    entry.vm = vm;
    entry.data = data;
    entry.text = (struct buffer){0};
    entry.handler_index = lua_gettop(L);
    lua_pushcfunction(L, note_error);
    lua_insert(L, entry.handler_index);

    if (entry.outer == NULL)
        begin_outermost(vm);
    vm->raising = false;
    vm->entry = &entry;
    BINDING.barrier_run(&entry.barrier, run_protected, &entry);
    vm->entry = entry.outer;
    vm->raising = was_raising && entry.outer != NULL;
    talloc_free(entry.text.data);
    lua_remove(L, entry.handler_index);
    if (entry.status != LUA_OK)
        kept_set(L, KEPT_ERROR);
    if (entry.outer != NULL && !login->closed)
        vm_use(vm, login);

    bool refused = vm->limits.refused;
    vm->limits.refused = false;
    bool clean = entry.outer != NULL || end_outermost(vm, &complaint);
    if (was_raising && entry.outer == NULL && !vm->is_shell) {
        /* This was one of the application's exception handlers: the next may yet save the stack. */
        vm->raising = true;
        BINDING.stack_supply(supply_frames, vm);
    }
    if (entry.barrier.bound_for != NULL)
        BINDING.barrier_go_on(&entry.barrier);
    if (refused)
        limits_raise_refusal();
    if (entry.status == LUA_ERRMEM || entry.status == LUA_ERRERR)
        note_bare_error(vm, entry.status);
    if (entry.status == LUA_OK && !clean) {
        TALLOC_FREE(vm->trace);
        vm->failure = complaint;
    }
    if (entry.status != LUA_OK || !clean)
        raise_in_c(vm);
}

struct errand {
    lua_CFunction body;
    void *data;
};

static int run_errand(lua_State *L)
{
    struct entry *entry = vm_of(L)->entry;
    const struct errand *errand = entry->data;

    entry->data = errand->data;
    vm_guarded(L, errand->body);
    return 0;
}

static void make_room(lua_State *L)
{
    if (!lua_checkstack(L, LUA_MINSTACK))
        gem_raise(GEM_ALMOST_OUT_OF_STACK, "Lua's stack is full");
}

void vm_enter(struct vm *vm, lua_CFunction body, void *data)
{
    lua_State *L = vm->entry != NULL ? vm->entry->thread : vm->main;

    make_room(L);
    lua_pushcfunction(L, run_errand);
    cross(vm, L, &(struct errand){body, data});
}

void vm_call_back(void *thread)
{
    make_room(thread);
    cross(vm_of(thread), thread, NULL);
}
