/* Answers the scheduler: whether other requests may run now, and what to do when they do. */
#include "fcgi-worker/lua/sharing.h"

#include <dlfcn.h>
#include <lualib.h>

#include "fcgi-worker/lua/modules.h"

enum {
    /* Finding a frame takes as long as its depth, so looking at all of a deep stack would take too long. */
    FRAME_LIMIT = 300
};

static struct vm *shared;
static struct run *suspended; /* each stack has its own */

/* Where Lua's standard library and this binding are loaded. */
static const void *lua_base;
static const void *binding_base;

static const void *base_of(lua_CFunction function)
{
    Dl_info about;
    void *address;

    memcpy(&address, &function, sizeof address);
    return dladdr(address, &about) != 0 ? about.dli_fbase : NULL;
}

static int return_all(lua_State *L, int status, lua_KContext context)
{
    (void)status;
    (void)context;
    return lua_gettop(L);
}

/* gem.exclusive. It only calls the function: keeps_gem looks for its frame on the stack. */
static int call_exclusively(lua_State *L)
{
    luaL_checkany(L, 1);
    vm_of(L)->may_keep_gem = true;
    lua_callk(L, lua_gettop(L) - 1, LUA_MULTRET, 0, return_all);
    return lua_gettop(L);
}

static bool keeps_gem(lua_State *L, int function)
{
    if (!lua_iscfunction(L, function))
        return modules_author(L, function) == BY_SYSTEM;
    if (vm_is_guarded(L, function))
        return false;

    const void *base = base_of(lua_tocfunction(L, function));
    return lua_tocfunction(L, function) == call_exclusively || (base != lua_base && base != binding_base);
}

static bool thread_keeps_gem(lua_State *L)
{
    lua_Debug frame;
    bool found = !lua_checkstack(L, LUA_MINSTACK);

    for (int level = 0; !found && lua_getstack(L, level, &frame); level++) {
        if (level == FRAME_LIMIT)
            return shared->may_keep_gem;
        lua_getinfo(L, "f", &frame);
        found = keeps_gem(L, -1);
        lua_pop(L, 1);
    }
    return found;
}

static bool run_keeps_gem(const struct run *run)
{
    struct account *paying = heap_charge_to(&shared->heap, &shared->heap.binding);
    bool found = thread_keeps_gem(run->running);

    for (const struct resumer *each = run->resumers; each != NULL && !found; each = each->outer)
        found = thread_keeps_gem(each->thread);
    heap_charge_to(&shared->heap, paying);
    return found;
}

static bool may_share(enum wait_reason reason)
{
    const struct run *run = shared->run;

    if (!run->has_begun)
        return true;
    /* With no entry, run_end is putting the run's changes back. */
    if (run->entry == NULL || run->is_requiring)
        return false;
    if (reason != WAIT_GIVING_WAY && reason != WAIT_STONE)
        return true;
    return !run->is_in_sealed_table && !run_keeps_gem(run);
}

static void on_switch(bool leaving)
{
    if (leaving && shared->run->has_begun)
        limits_report_bytes(shared);
    if (leaving)
        suspended = run_suspend(shared);
    else
        run_resume(shared, suspended);
    if (suspended != NULL)
        BINDING.stack_supply(leaving ? NULL : vm_supply_frames, shared);
}

void sharing_open(lua_State *L)
{
    lua_pushcfunction(L, call_exclusively);
    lua_setfield(L, -2, "exclusive");
}

void sharing_start(struct vm *vm)
{
    shared = vm;
    lua_base = base_of(luaopen_base);
    binding_base = base_of(call_exclusively);
    BINDING.per_stack_add(&suspended, sizeof(struct run *));
    BINDING.wait_on_switch(on_switch);
    BINDING.wait_ask_before_sharing(may_share);
}
