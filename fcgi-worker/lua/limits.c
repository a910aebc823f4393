/*
 * Polls the limits from a Lua hook. A hook that was always on would halve Lua's speed, so it is set for one
 * poll at a time: by the allocator as memory grows, and by a timer of the thread's processor time, which
 * never wakes an idle gem.
 */
#include "fcgi-worker/lua/limits.h"

#include <errno.h>
#include <signal.h>
#include <unistd.h>

#include "fcgi-worker/lua/vm.h"

enum {
    TICK_NS = 2 * 1000 * 1000,
    BYTES_PER_CALL = 128, /* about what a call takes of Lua's own stacks */
    POLLS_PER_SPACE = 64,
    LONGEST_STEP = 256 << 10,
    COLLECTOR_STEP_LIMIT = 2000 /* in generational mode, steps may never make a whole cycle */
};

static _Thread_local struct vm *volatile attached;

/* The finalizer of a userdata that nothing refers to. It marks itself again, so it runs once in each cycle.
 */
static int count_cycle(lua_State *L)
{
    vm_of(L)->limits.cycles++;
    lua_getmetatable(L, 1);
    lua_setmetatable(L, 1);
    return 0;
}

void limits_open(lua_State *L)
{
    lua_newuserdatauv(L, 0, 0);
    lua_createtable(L, 0, 1);
    lua_pushcfunction(L, count_cycle);
    lua_setfield(L, -2, "__gc");
    lua_setmetatable(L, -2);
    lua_pop(L, 1);
}

/*
 * Frees the running handler's garbage, at least until it holds no more than enough. A full collection would
 * stop every request for as long as it took, so this takes the collector's small steps, and gives way between
 * them. The cycle under way may have marked what is garbage now, so it can take two; and three to free what
 * has a finalizer.
 */
static void collect_down_to(lua_State *L, const struct account *account, int64_t enough)
{
    const struct limits *limits = &vm_of(L)->limits;
    unsigned start = limits->cycles;

    for (int steps = 0; steps < COLLECTOR_STEP_LIMIT; steps++) {
        unsigned cycles = limits->cycles - start;
        if (cycles >= 3 || account->bytes <= (cycles < 2 ? enough / 2 : enough))
            return;
        lua_gc(L, LUA_GCSTEP, 0);
        BINDING.wait_give_way();
    }
    lua_gc(L, LUA_GCCOLLECT);
}

/* What the running handler holds, leaving its garbage out if that would put it past the threshold. */
static size_t bytes_to_count(lua_State *L)
{
    struct run *run = run_of(L);
    int64_t bytes = run->account.bytes;
    size_t room = BINDING.space_room();

    if (bytes <= 0 || (size_t)bytes <= room)
        return bytes > 0 ? (size_t)bytes : 0;
    /* Near the limit, collecting at every poll would leave no time for anything else. */
    if (bytes <= run->collected + vm_of(L)->limits.space / 16)
        return 0;
    collect_down_to(L, &run->account, (int64_t)room);
    run->collected = run->account.bytes > 0 ? run->account.bytes : 0;
    return (size_t)run->collected;
}

void limits_report_bytes(struct vm *vm)
{
    struct run *run = vm->run;

    run->has_reported_bytes = run->account.bytes > 0;
    BINDING.space_set_script_bytes(run->has_reported_bytes ? (size_t)run->account.bytes : 0);
}

static int poll_limits(lua_State *L)
{
    int depth = vm_of(L)->limits.depth;
    struct run *run = run_of(L);
    bool was_too_deep = run->too_deep;
    lua_Debug frame;

    run->too_deep = lua_getstack(L, depth, &frame);
    if (run->too_deep && !was_too_deep)
        gem_signal(GEM_ALMOST_OUT_OF_STACK, "Lua's calls are more than %d deep (stack-depth)", depth);
    limits_report_bytes(vm_of(L));
    /* This also takes Timeout and Break, and gives way. */
    BINDING.space_expect(bytes_to_count(L));
    return 0;
}

static void on_second_line(lua_State *L, lua_Debug *event)
{
    (void)event;
    lua_sethook(L, NULL, 0, 0);
    if (run_of(L)->entry != NULL && vm_of(L)->limits.space != 0)
        vm_guarded(L, poll_limits);
}

/*
 * Polling only between lines spares `gem.cache.n = gem.cache.n + 1` a rerun (cache_keys.h). But Lua keeps
 * track of lines only while the hook is set, so its first event may come in the middle of one.
 */
static void on_first_line(lua_State *L, lua_Debug *event)
{
    (void)event;
    lua_sethook(L, on_second_line, LUA_MASKLINE, 0);
}

void limits_poll_soon(const struct vm *vm)
{
    const struct run *run = vm->run;

    /* Lua allows these calls in a signal handler. */
    if (run->entry != NULL && lua_gethook(run->running) != on_second_line)
        lua_sethook(run->running, on_first_line, LUA_MASKLINE, 0);
}

static void on_tick(int number)
{
    const struct vm *vm = attached;

    (void)number;
    if (vm != NULL)
        limits_poll_soon(vm);
}

void limits_set(struct vm *vm, size_t space, size_t stack_depth)
{
    lua_gc(vm->main, LUA_GCCOLLECT);
    vm->limits.loaded = vm->heap.left_over.bytes;
    vm->limits.space = (int64_t)space;
    vm->limits.depth = (int)(stack_depth / BYTES_PER_CALL);
    /* Twice the space, since garbage counts there. */
    vm->heap.most = 2 * (int64_t)space;
    vm->heap.step =
        (int64_t)(space / POLLS_PER_SPACE < LONGEST_STEP ? space / POLLS_PER_SPACE : LONGEST_STEP);
}

void limits_attach(struct vm *vm)
{
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGVTALRM};
    const struct timespec tick = {0, TICK_NS};

    event._sigev_un._tid = gettid();
    sigaction(SIGVTALRM, &(struct sigaction){.sa_handler = on_tick, .sa_flags = SA_RESTART}, NULL);
    if (timer_create(CLOCK_THREAD_CPUTIME_ID, &event, &vm->limits.ticker) != 0)
        gem_raise(GEM_ERROR, "cannot make the timer that stops endless loops: %s", strerror(errno));
    timer_settime(vm->limits.ticker, 0, &(struct itimerspec){tick, tick}, NULL);
    attached = vm;
}

void limits_detach(struct vm *vm)
{
    attached = NULL;
    timer_delete(vm->limits.ticker);
}

void limits_begin(struct vm *vm)
{
    struct run *run = vm->run;

    if (vm->limits.space == 0)
        return;
    run->collected = 0;
    run->too_deep = false;
    run->account.next_poll = vm->heap.step;
    vm->heap.paying = &run->account;
}

/* Whether what outlives handlers is more than temp-space, and this handler has added to it. */
static bool has_overfilled_caches(struct vm *vm, const struct account *own)
{
    const struct heap *heap = &vm->heap;
    int64_t space = vm->limits.space;
    int64_t most = vm->limits.loaded + space;

    if (heap->left_over.bytes + own->bytes <= most)
        return false;
    /* The garbage that Lua lets pile up, and its table of strings, grow with what other handlers hold. */
    most += heap_in_handlers(heap) - own->bytes;
    if (heap->left_over.bytes + own->bytes <= most + (own->bytes > space / 8 ? 0 : space / 4))
        return false;
    lua_gc(vm->main, LUA_GCCOLLECT);
    return heap->left_over.bytes + own->bytes > most && (own->bytes > 0 || own->grew_left_over);
}

bool limits_end(struct vm *vm, gem_exception *complaint)
{
    struct account *own = &vm->run->account;
    bool overfilled = vm->limits.space != 0 && has_overfilled_caches(vm, own);

    heap_close_account(&vm->heap, own);
    if (vm->run->has_reported_bytes)
        limits_report_bytes(vm);
    if (overfilled)
        *complaint = (gem_exception){.class_name = GEM_LIMIT_ERROR,
                                     .message = "gem.cache holds more than temp-space",
                                     .hint = "remove old entries as you add new ones"};
    return !overfilled;
}

void limits_raise_refusal(void)
{
    const char *message = "Lua asked for more memory than temporary object space has (temp-space)";

    /* Nothing was allocated, so the gem is sound and need not be replaced. */
    gem_signal(GEM_ALMOST_OUT_OF_MEMORY, "%s", message);
    gem_raise(GEM_OUT_OF_MEMORY, "%s", message);
}
