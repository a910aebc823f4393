/* Makes, begins, ends, suspends and resumes runs, and keeps the spare ones. */
#include "fcgi-worker/lua/run.h"

#include <assert.h>

#include "fcgi-worker/lua/request.h"
#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/traversal.h"
#include "fcgi-worker/lua/undo.h"

enum {
    SPARE_THREAD_LIMIT = 64
};

/* It uses no Lua memory, so that it can be done in the middle of a switch. */
static struct run *take_spare(struct vm *vm)
{
    struct run *run = vm->spare_runs;

    if (run != NULL) {
        vm->spare_runs = run->next_spare;
        vm->spare_run_count--;
        return run;
    }
    run = vm_must(talloc_zero(vm, struct run));
    heap_add_account(vm, &run->account);
    return run;
}

void run_start(struct vm *vm)
{
    vm->run = take_spare(vm);
}

static int new_reference(lua_State *L)
{
    lua_pushboolean(L, false);
    return luaL_ref(L, LUA_REGISTRYINDEX);
}

static int fill_in(lua_State *L)
{
    struct run *run = run_of(L);

    for (int i = 0; i < OWN_COUNT; i++) {
        if (run->own[i] == 0)
            run->own[i] = new_reference(L);
    }
    if (run->undo.list == 0)
        run->undo.list = new_reference(L);
    own_push_table(L, OWN_SET_ASIDE);

    lua_State *thread = vm_of(L)->is_shell ? L : lua_newthread(L);
    if (thread != L)
        own_set(L, OWN_THREAD);
    run->thread = run->running = thread;
    return 0;
}

bool run_prepare(struct vm *vm)
{
    if (vm->run->thread != NULL)
        return true;
    if (!lua_checkstack(vm->main, 1))
        return false;

    struct account *paying = heap_charge_to(&vm->heap, &vm->heap.binding);
    /* Preparing may run a finalizer, which must take another run. */
    vm->run->has_begun = true;
    lua_pushcfunction(vm->main, fill_in);
    if (lua_pcall(vm->main, 0, 0, 0) != LUA_OK)
        lua_pop(vm->main, 1);
    vm->run->has_begun = false;
    heap_charge_to(&vm->heap, paying);
    return vm->run->thread != NULL;
}

int own_push_table(lua_State *L, enum own which)
{
    if (own_push(L, which) != LUA_TTABLE) {
        lua_pop(L, 1);
        lua_newtable(L);
        lua_pushvalue(L, -1);
        own_set(L, which);
    }
    return lua_gettop(L);
}

void run_begin(struct vm *vm)
{
    assert(!vm->run->has_begun && vm->run->thread != NULL);
    vm->run->has_begun = true;
    vm->turns++;
    limits_begin(vm);
}

bool run_end(struct vm *vm, gem_exception *complaint)
{
    struct run *run = vm->run;

    assert(run->entry == NULL && run->resumers == NULL && !run->is_requiring);
    /* No pcall is around what follows, so none of its allocations may be refused. */
    vm->heap.paying = &vm->heap.left_over;
    run->is_in_sealed_table = false;
    run->caught.class_name[0] = '\0';
    request_forget(vm);
    undo_forget(vm->main, &run->undo);
    if (run->traversals != 0 || run->has_orders)
        traversals_forget(vm->main);
    if (run->cache_keys.count != 0)
        cache_keys_forget(vm->main);

    bool untouched = reset_all(vm, complaint);
    /* It may well have changed a setting, and the next request to wait would be taken to have done that. */
    if (vm->settings.has_modules && (run->keeps_gem || BINDING.attempt_is_alone()))
        library_settings_refresh(vm);
    run->keeps_gem = false;
    run->disturbance = UNDISTURBED;

    bool fits = limits_end(vm, complaint);
    run->has_begun = false;
    return untouched && fits;
}

struct run *run_suspend(struct vm *vm)
{
    struct run *run = vm->run;

    if (!run->has_begun && !run->raising)
        return NULL;
    vm->heap.paying = &vm->heap.binding;
    if (run->has_begun && run->thread != NULL) {
        vm_must(lua_checkstack(vm->main, LUA_MINSTACK) ? vm : NULL);
        /* Only this step can run a finalizer, so it comes while the run is still whole. */
        traversals_suspend(vm->main);
        reset_suspend(vm->main);
    }
    vm->heap.paying = &vm->heap.left_over;
    vm->run = take_spare(vm);
    return run;
}

/* After a burst of waiting requests, their Lua threads would otherwise count against gem.cache for good. */
static void keep_spare(struct vm *vm, struct run *run)
{
    if (run->thread != NULL) {
        own_clear(vm->main, OWN_ERROR);
        TALLOC_FREE(run->trace);
    }
    if (run->thread != NULL && vm->spare_run_count >= SPARE_THREAD_LIMIT) {
        own_clear(vm->main, OWN_THREAD);
        own_clear(vm->main, OWN_REQUEST);
        own_clear(vm->main, OWN_PARAMS);
        own_clear(vm->main, OWN_TRAVERSALS);
        run->thread = run->running = NULL;
    }
    run->next_spare = vm->spare_runs;
    vm->spare_runs = run;
    vm->spare_run_count++;
}

void run_resume(struct vm *vm, struct run *run)
{
    assert(!vm->run->has_begun && !vm->run->raising);
    if (run == NULL)
        return;
    vm_must(lua_checkstack(vm->main, LUA_MINSTACK) ? vm : NULL);
    keep_spare(vm, vm->run);
    vm->run = run;
    if (!run->has_begun || run->thread == NULL)
        return;
    vm->heap.paying = &vm->heap.binding;
    reset_resume(vm->main);
    vm->heap.paying = vm->limits.space != 0 ? &run->account : &vm->heap.left_over;
}
