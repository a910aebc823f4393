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

/* An update that was made inside gem.exclusive is whole, and so no reason to keep the gem afterwards. */
static int end_exclusive(lua_State *L, int status, lua_KContext had_assigned)
{
    run_of(L)->cache_keys.has_assigned &= status == LUA_YIELD || had_assigned;
    return lua_gettop(L);
}

/* gem.exclusive. It only calls the function: keeps_gem looks for its frame on the stack. */
static int call_exclusively(lua_State *L)
{
    bool had_assigned = run_of(L)->cache_keys.has_assigned;

    luaL_checkany(L, 1);
    vm_of(L)->may_keep_gem = true;
    lua_callk(L, lua_gettop(L) - 1, LUA_MULTRET, had_assigned, end_exclusive);
    return end_exclusive(L, LUA_OK, had_assigned);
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

static bool is_exclusive(lua_State *L, int function)
{
    return lua_tocfunction(L, function) == call_exclusively;
}

typedef bool frame_test(lua_State *L, int function);

static bool thread_has_frame(lua_State *L, frame_test *test, bool if_unknown)
{
    lua_Debug frame;
    bool found = false;

    if (!lua_checkstack(L, LUA_MINSTACK))
        return if_unknown;
    for (int level = 0; !found && lua_getstack(L, level, &frame); level++) {
        if (level == FRAME_LIMIT)
            return if_unknown;
        lua_getinfo(L, "f", &frame);
        found = test(L, -1);
        lua_pop(L, 1);
    }
    return found;
}

static bool run_has_frame(const struct run *run, frame_test *test, bool if_unknown)
{
    struct account *paying = heap_charge_to(&shared->heap, &shared->heap.binding);
    bool found = thread_has_frame(run->running, test, if_unknown);

    for (const struct resumer *each = run->resumers; each != NULL && !found; each = each->outer)
        found = thread_has_frame(each->thread, test, if_unknown);
    heap_charge_to(&shared->heap, paying);
    return found;
}

bool sharing_is_checked(lua_State *L)
{
    return BINDING.attempt_can_run_again() && !run_has_frame(run_of(L), is_exclusive, false);
}

void sharing_run_again(enum disturbance disturbance)
{
    static bool has_warned[DISTURBED_IN_CACHE + 1];
    bool is_first = !has_warned[disturbance];

    has_warned[disturbance] = true;
    if (is_first && disturbance == DISTURBED_IN_SETTINGS)
        gem_log(GEM_LOG_WARNING,
                "a request is run again while others wait, because another changed a library's setting (%s) "
                "meanwhile. In a library beside the application, each request has its own settings",
                shared->settings.last_changed);
    else if (is_first)
        gem_log(
            GEM_LOG_WARNING,
            "a request is run again while others wait, because another changed a key of gem.cache between "
            "its two uses of it. If that does no harm, put the later use in gem.exclusive");
    BINDING.attempt_run_again_alone();
}

/* For the waits that can come anywhere. */
static bool must_keep_gem(struct run *run, enum wait_reason reason)
{
    if (reason == WAIT_GIVING_WAY && run->cache_keys.has_assigned) {
        run->cache_keys.has_assigned = false;
        return true;
    }
    if (run->keeps_gem || run->is_in_sealed_table || BINDING.attempt_is_alone())
        return true;
    if (!BINDING.attempt_can_run_again() && (shared->settings.has_modules || run->cache_keys.count != 0))
        return true;
    return run_has_frame(run, keeps_gem, shared->may_keep_gem);
}

static bool may_share(enum wait_reason reason)
{
    struct run *run = shared->run;
    bool says_it_waits = reason != WAIT_GIVING_WAY && reason != WAIT_STONE;

    if (!run->has_begun)
        return true;
    /* With no entry, run_end is putting the run's changes back. */
    if (run->entry == NULL || run->is_requiring)
        return false;
    if (!says_it_waits && must_keep_gem(run, reason))
        return false;

    /* An earlier request may have made the change, but to know that would cost every request a comparison. */
    run->keeps_gem |= library_settings_refresh(shared);
    run->lets_others_in = says_it_waits || !run->keeps_gem;
    run->turn = shared->turns;
    run->settings_version = shared->settings.version;
    return run->lets_others_in;
}

static void check_after_others(struct run *run)
{
    bool others_ran = run->lets_others_in && run->turn != shared->turns;

    run->lets_others_in = false;
    shared->turns++;
    if (!others_ran)
        return;
    cache_keys_resume(shared->main);
    library_settings_refresh(shared);
    if (run->settings_version != shared->settings.version && BINDING.attempt_can_run_again())
        run->disturbance = DISTURBED_IN_SETTINGS;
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
    if (suspended != NULL && !leaving)
        check_after_others(suspended);
}

void sharing_open(lua_State *L)
{
    lua_pushcfunction(L, call_exclusively);
    lua_setfield(L, -2, "exclusive");
}

void sharing_start(struct vm *vm)
{
    shared = vm;
    vm->is_shared = true;
    library_settings_refresh(vm);
    lua_base = base_of(luaopen_base);
    binding_base = base_of(call_exclusively);
    BINDING.per_stack_add(&suspended, sizeof(struct run *));
    BINDING.wait_on_switch(on_switch);
    BINDING.wait_ask_before_sharing(may_share);
}
