/* Puts a Lua state together, and runs it where no server is there to handle its errors. */
#include "fcgi-worker/lua/vm.h"

#include <lualib.h>
#include <stdlib.h>

#include "fcgi-worker/lua/builtins.h"
#include "fcgi-worker/lua/collections.h"
#include "fcgi-worker/lua/declare.h"
#include "fcgi-worker/lua/finalizers.h"
#include "fcgi-worker/lua/json.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/sharing.h"
#include "fcgi-worker/lua/trace.h"

void *vm_must(void *allocated)
{
    if (allocated == NULL) {
        fputs("there is no memory left for Lua's bookkeeping\n", stderr);
        abort();
    }
    return allocated;
}

void weak_table_push(lua_State *L, const char *mode)
{
    lua_newtable(L);
    lua_createtable(L, 0, 1);
    lua_pushstring(L, mode);
    lua_setfield(L, -2, "__mode");
    lua_setmetatable(L, -2);
}

static int open_gempool(lua_State *L)
{
    static void (*const parts[])(lua_State *) = {
        limits_open, finalizers_open, builtins_open,     lists_open,         sharing_open, seal_open,
        catch_open,  objects_open,    transactions_open, continuations_open, locks_open,   events_open,
        tasks_open,  request_open,    declare_open,      services_open,      clients_open, json_open};
    struct vm *vm = vm_of(L);

    lua_newtable(L);
    lua_pushvalue(L, -1);
    kept_set(L, KEPT_GEM);
    for (size_t i = 0; i < sizeof parts / sizeof parts[0]; i++)
        parts[i](L);
    collections_open(L);
    vm->usual = vm->login = login_new(L);
    proxy_push(L, gem_root());
    lua_setfield(L, -2, "root");
    return 1;
}

static int open_all(lua_State *L)
{
    static const enum kept tables[] = {KEPT_CLASSES, KEPT_DECLARATIONS, KEPT_OWN_FILES, KEPT_EXEMPT,
                                       KEPT_WATCHES};
    struct vm *vm = vm_of(L);

    for (int i = 0; i < KEPT_COUNT; i++) {
        lua_pushboolean(L, false);
        vm->kept[i] = luaL_ref(L, LUA_REGISTRYINDEX);
    }
    for (size_t i = 0; i < sizeof tables / sizeof tables[0]; i++) {
        lua_newtable(L);
        kept_set(L, tables[i]);
    }
    weak_table_push(L, "v");
    kept_set(L, KEPT_EMPTY_ORDERS);
    luaL_openlibs(L);
    luaL_requiref(L, "gempool", open_gempool, vm->is_shell);
    return 0;
}

struct vm *vm_new(bool is_shell)
{
    struct vm *vm = vm_must(talloc_zero(NULL, struct vm));

    heap_start(vm);
    run_start(vm);

    lua_State *L = lua_newstate(heap_allocate, vm);
    if (L != NULL) {
        *(struct vm **)lua_getextraspace(L) = vm;
        vm->main = L;
        vm->is_shell = is_shell;
        lua_pushcfunction(L, open_all);
    }
    if (L == NULL || !run_prepare(vm) || lua_pcall(L, 0, 0, 0) != LUA_OK)
        gem_raise(GEM_OUT_OF_MEMORY, "there is no memory for a Lua state");
    return vm;
}

struct attempt {
    struct vm *vm;
    lua_CFunction body;
    void *data;
};

static void enter(void *data)
{
    const struct attempt *attempt = data;

    vm_enter(attempt->vm, attempt->body, attempt->data);
}

static gem_handling unwind_unless_resumable(const gem_exception *exception, void *data)
{
    (void)data;
    return exception->resumable && !gem_exception_is(exception, GEM_ERROR) ? GEM_PASS : GEM_UNWIND;
}

bool vm_attempt(struct vm *vm, lua_CFunction body, void *data, gem_exception *failure)
{
    TALLOC_FREE(vm->run->trace);

    const gem_exception *thrown =
        gem_guard(enter, unwind_unless_resumable, &(struct attempt){vm, body, data});
    if (thrown == NULL)
        return true;

    /* Lua's own messages begin with the position already. */
    const char *position = strcmp(thrown->class_name, LUA_ERROR) != 0 ? trace_position(vm->run->trace) : NULL;
    *failure = *thrown;
    if (snprintf(failure->message, sizeof failure->message, "%s%s%s%s%s", position != NULL ? position : "",
                 position != NULL ? ": " : "", thrown->message, thrown->hint[0] != '\0' ? "; hint: " : "",
                 thrown->hint) < 0)
        *failure = *thrown;
    return false;
}
