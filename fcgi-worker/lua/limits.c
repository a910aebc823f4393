/*
 * A hook that is always on would halve Lua's speed. So it is set for one instruction: by the allocator as
 * memory grows, and by a timer of the thread's processor time, which never wakes an idle gem.
 */
#include "fcgi-worker/lua/limits.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "fcgi-worker/lua/vm.h"

enum {
    TICK_NS = 10 * 1000 * 1000,
    BYTES_PER_CALL = 128, /* about what a call takes of Lua's own stacks */
    POLLS_PER_SPACE = 64,
    LONGEST_STEP = 256 << 10
};

static _Thread_local struct vm *volatile attached;

static size_t step_of(const struct limits *limits)
{
    return limits->space / POLLS_PER_SPACE < LONGEST_STEP ? limits->space / POLLS_PER_SPACE : LONGEST_STEP;
}

static size_t growth(struct limits *limits)
{
    if (limits->baseline > limits->bytes)
        limits->baseline = limits->bytes;
    return limits->bytes - limits->baseline;
}

static void collect(lua_State *L, struct limits *limits)
{
    lua_gc(L, LUA_GCCOLLECT);
    limits->collected = limits->bytes;
}

static int poll_limits(lua_State *L)
{
    struct limits *limits = &vm_of(L)->limits;
    bool was_too_deep = limits->too_deep;
    lua_Debug frame;

    limits->too_deep = lua_getstack(L, limits->depth, &frame);
    if (limits->too_deep && !was_too_deep)
        gem_signal(GEM_ALMOST_OUT_OF_STACK, "Lua's calls are more than %d deep (stack-depth)", limits->depth);

    /* Garbage does not count. Near the limit, collecting at every poll would leave no time for anything else.
     */
    size_t counted = growth(limits);
    if (counted > BINDING.space_room()) {
        bool due = limits->bytes > limits->collected + limits->space / 16;
        if (due)
            collect(L, limits);
        counted = due ? growth(limits) : 0;
    }
    limits->next_poll = limits->bytes + step_of(limits);
    BINDING.space_expect(counted);
    return 0;
}

static void on_hook(lua_State *L, lua_Debug *event)
{
    const struct vm *vm = vm_of(L);

    (void)event;
    lua_sethook(L, NULL, 0, 0);
    if (vm->entry != NULL && vm->limits.space != 0)
        vm_guarded(L, poll_limits);
}

static void ask_for_poll(const struct vm *vm)
{
    /* Lua allows this one call in a signal handler. */
    lua_sethook(vm->running, on_hook, LUA_MASKCOUNT, 1);
}

static void on_tick(int number)
{
    const struct vm *vm = attached;

    (void)number;
    if (vm != NULL && vm->entry != NULL)
        ask_for_poll(vm);
}

/*
 * Twice the space, since garbage counts here. After a refusal Lua collects and asks again, so one that is
 * then granted is forgotten.
 */
static bool allows(struct vm *vm, size_t more, size_t size)
{
    struct limits *limits = &vm->limits;

    if (more > 2 * limits->space || growth(limits) > 2 * limits->space - more) {
        if (!limits->refused)
            limits->refused_size = size;
        limits->refused = true;
        return false;
    }
    if (size == limits->refused_size)
        limits->refused = false;
    if (limits->bytes + more > limits->next_poll) {
        limits->next_poll = limits->bytes + more + step_of(limits);
        ask_for_poll(vm);
    }
    return true;
}

void *limits_allocate(void *data, void *block, size_t old_size, size_t size)
{
    struct vm *vm = data;
    size_t held = block != NULL ? old_size : 0;

    if (size == 0) {
        free(block);
        vm->limits.bytes -= held;
        return NULL;
    }
    if (size > held && vm->limits.space != 0 && vm->entry != NULL && !allows(vm, size - held, size))
        return NULL;

    void *moved = realloc(block, size);
    if (moved != NULL)
        vm->limits.bytes += size - held;
    return moved;
}

void limits_set(struct vm *vm, size_t space, size_t stack_depth)
{
    struct limits *limits = &vm->limits;

    collect(vm->main, limits);
    limits->loaded = limits->bytes;
    limits->space = space;
    limits->depth = (int)(stack_depth / BYTES_PER_CALL);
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
    struct limits *limits = &vm->limits;

    limits->baseline = limits->collected = limits->bytes;
    limits->next_poll = limits->bytes + step_of(limits);
    limits->too_deep = false;
}

bool limits_end(struct vm *vm, gem_exception *complaint)
{
    struct limits *limits = &vm->limits;
    size_t most = limits->loaded + limits->space;

    if (limits->space == 0)
        return true;
    /* Garbage that was left would be the next handler's baseline, and so its to spend. */
    if (growth(limits) > limits->space / 8 || limits->bytes > most + limits->space / 4)
        collect(vm->main, limits);
    if (limits->bytes != limits->collected || limits->bytes <= most || growth(limits) == 0)
        return true;
    *complaint = (gem_exception){.class_name = GEM_LIMIT_ERROR,
                                 .message = "gem.cache holds more than temp-space",
                                 .hint = "remove old entries as you add new ones"};
    return false;
}

void limits_raise_refusal(void)
{
    const char *message = "Lua asked for more memory than temporary object space has (temp-space)";

    /* Nothing was allocated, so the gem is sound and need not be replaced. */
    gem_signal(GEM_ALMOST_OUT_OF_MEMORY, "%s", message);
    gem_raise(GEM_OUT_OF_MEMORY, "%s", message);
}
