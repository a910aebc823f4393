/* Turns exceptions into Lua errors and back, and carries all other unwinding across Lua untouched. */
#include <stdio.h>

#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/sharing.h"
#include "fcgi-worker/lua/trace.h"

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
    if (!run_is_unwinding(run_of(L)))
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

/* The library's messages about misuse name its C functions, so those names are turned into Lua's. */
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
    struct run *run = run_of(L);
    char text[ERROR_TEXT_SIZE];

    run->is_in_sealed_table = false;
    luaL_checkstack(L, 3, NULL);
    vm_stop_if_unwinding(L);
    run->carrying = run->raising && strcmp(barrier->exception.message, run->failure.message) == 0;
    run->raising = false;
    if (run->carrying) {
        own_push(L, OWN_ERROR);
        return lua_error(L);
    }
    run->caught = barrier->exception;
    reword(vm_of(L), &run->caught);
    spell(&run->caught, text);
    return luaL_error(L, "%s", text);
}

int vm_guarded(lua_State *L, lua_CFunction function)
{
    struct vm *vm = vm_of(L);
    struct run *run = vm->run;
    struct entry *entry = run->entry;
    sigjmp_buf landing;

    /* A finalizer can run at any allocation, in the middle of another function and another transaction. */
    if (entry == NULL || lua_gc(L, LUA_GCISRUNNING) < 0)
        return luaL_error(L, "a finalizer cannot use gempool");
    if (run_is_unwinding(run))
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
    if (run->disturbance != UNDISTURBED)
        vm_stop_if_unwinding(L);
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

/* If the Lua code caught an error, the barrier's landing points into a C function that has ended. */
void vm_call(lua_State *L, int arguments, int results)
{
    struct vm *vm = vm_of(L);
    struct entry *entry = vm->run->entry;
    sigjmp_buf *landing = entry->barrier.landing;
    struct login *login = vm->login;

    if (vm->run->disturbance != UNDISTURBED)
        vm_stop_if_unwinding(L);
    lua_call(L, arguments, results);
    entry->barrier.landing = landing;
    entry->thread = L;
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
    const struct run *run = run_of(L);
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
    /* Each time that Lua code threw the exception again, Lua put a position in front of its text. */
    if (run->caught.class_name[0] != '\0' && ends_with(text, size, caught, spell(&run->caught, caught))) {
        *exception = run->caught;
    } else {
        snprintf(exception->message, sizeof exception->message, "%s", text);
        if (ends_with(text, size, "stack overflow", strlen("stack overflow")))
            snprintf(exception->class_name, sizeof exception->class_name, GEM_ALMOST_OUT_OF_STACK);
    }
    lua_pop(L, 2);
}

/* The message handler: Lua calls it where an error is thrown, before the stack unwinds. */
static int note_error(lua_State *L)
{
    struct run *run = run_of(L);

    own_push(L, OWN_ERROR);
    bool known = run->carrying && lua_rawequal(L, 1, -1);
    lua_settop(L, 1);
    if (!known && !run_is_unwinding(run)) {
        vm_read_error(L, 1, &run->failure);
        talloc_free(run->trace);
        run->trace = trace_take(L, 1);
    }
    return 1;
}

void vm_supply_frames(struct frame_sink *sink, void *data)
{
    const struct run *run = ((struct vm *)data)->run;
    struct trace *live = run->raising ? NULL : trace_take(run->running, 0);

    trace_supply(run->raising ? run->trace : live, sink);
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
    const struct run *run = ((struct vm *)data)->run;

    gem_raise_hint(run->failure.class_name, run->failure.hint, "%s", run->failure.message);
}

static void end_raising(void *data)
{
    ((struct vm *)data)->run->raising = false;
    BINDING.stack_supply(NULL, NULL);
}

static void raise_in_c(struct vm *vm)
{
    vm->run->raising = true;
    if (vm->run->entry != NULL || vm->is_shell)
        raise_failure(vm);
    BINDING.stack_supply(vm_supply_frames, vm);
    gem_ensure(raise_failure, end_raising, vm);
}

/* For errors that Lua does not pass to note_error, and errors in note_error itself. */
static void note_bare_error(struct run *run, int status)
{
    TALLOC_FREE(run->trace);
    run->failure =
        status == LUA_ERRMEM
            ? (gem_exception){.class_name = GEM_OUT_OF_MEMORY, .message = "Lua is out of memory"}
            : (gem_exception){.class_name = LUA_ERROR, .message = "an error came while handling one"};
}

static void begin_outermost(struct vm *vm)
{
    vm->run->carrying = false;
    if (vm->is_shell)
        return;
    BINDING.stack_supply(vm_supply_frames, vm);
    run_begin(vm);
}

static bool end_outermost(struct vm *vm, gem_exception *complaint)
{
    if (vm->is_shell)
        return true;
    BINDING.stack_supply(NULL, NULL);
    return run_end(vm, complaint);
}

static void cross(struct vm *vm, lua_State *L, void *data)
{
    struct run *run = vm->run;
    struct entry entry;
    gem_exception complaint;
    struct login *login = vm->login;
    bool was_raising = run->raising;

    /* The members are set one by one, since the barrier's exception is large, and this runs for every
     * request. */
    entry.barrier.landing = NULL;
    entry.barrier.handler = on_exception;
    entry.outer = run->entry;
    entry.thread = L;
    entry.vm = vm;
    entry.data = data;
    entry.text = (struct buffer){0};
    entry.handler_index = lua_gettop(L);
    lua_pushcfunction(L, note_error);
    lua_insert(L, entry.handler_index);

    if (entry.outer == NULL)
        begin_outermost(vm);
    run->raising = false;
    run->entry = &entry;
    BINDING.barrier_run(&entry.barrier, run_protected, &entry);
    run->entry = entry.outer;
    run->raising = was_raising && entry.outer != NULL;
    talloc_free(entry.text.data);
    lua_remove(L, entry.handler_index);
    if (entry.status != LUA_OK)
        own_set(L, OWN_ERROR);
    if (entry.outer != NULL && !login->closed)
        vm_use(vm, login);

    enum disturbance disturbance = run->disturbance;
    bool refused = run->account.refused;
    run->account.refused = false;
    bool clean = entry.outer != NULL || end_outermost(vm, &complaint);
    if (was_raising && entry.outer == NULL && !vm->is_shell) {
        /* This crossing ran a handler for a Lua error. A later handler may still save that error's stack. */
        run->raising = true;
        BINDING.stack_supply(vm_supply_frames, vm);
    }
    if (entry.barrier.bound_for != NULL)
        BINDING.barrier_go_on(&entry.barrier);
    if (disturbance != UNDISTURBED)
        sharing_run_again(disturbance);
    if (refused)
        limits_raise_refusal();
    if (entry.status == LUA_ERRMEM || entry.status == LUA_ERRERR)
        note_bare_error(run, entry.status);
    if (entry.status == LUA_OK && !clean) {
        TALLOC_FREE(run->trace);
        run->failure = complaint;
    }
    if (entry.status != LUA_OK || !clean)
        raise_in_c(vm);
}

struct invocation {
    lua_CFunction body;
    void *data;
};

static int run_invocation(lua_State *L)
{
    struct entry *entry = run_of(L)->entry;
    const struct invocation *invocation = entry->data;

    entry->data = invocation->data;
    vm_guarded(L, invocation->body);
    return 0;
}

static void make_room(lua_State *L)
{
    if (!lua_checkstack(L, LUA_MINSTACK))
        gem_raise(GEM_ALMOST_OUT_OF_STACK, "Lua's stack is full");
}

void vm_enter(struct vm *vm, lua_CFunction body, void *data)
{
    if (vm->run->thread == NULL && !run_prepare(vm))
        gem_raise(GEM_OUT_OF_MEMORY, "there is no memory for a Lua thread");

    const struct entry *entry = vm->run->entry;
    lua_State *L = entry != NULL ? entry->thread : vm->run->thread;
    make_room(L);
    lua_pushcfunction(L, run_invocation);
    cross(vm, L, &(struct invocation){body, data});
}

void vm_call_back(void *thread)
{
    if (run_of(thread)->disturbance != UNDISTURBED)
        sharing_run_again(run_of(thread)->disturbance);
    make_room(thread);
    cross(vm_of(thread), thread, NULL);
}
