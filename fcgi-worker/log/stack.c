/* Unwinds with libgcc and finds modules with _dl_find_object, neither of which allocates or takes a lock. */
#include "fcgi-worker/log/stack.h"

#include <dlfcn.h>
#include <inttypes.h>
#include <link.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <ucontext.h>
#include <unistd.h>
#include <unwind.h>

#include "db/core/log.h"
#include "db/log/spool.h"
#include "db/log/symbols.h"

enum {
    TOLD_LIMIT = 12 /* frames in the text log */
};

struct walk {
    struct stack *stack;
    bool from_signal;
};

struct code {
    const char *path;
    uint64_t address; /* as it was linked */
    bool is_app;
    bool is_gempool;
};

struct frame_sink {
    struct draft *draft;
    bool tell;
    int count;
    bool has_variables;
};

static const struct launch *this_launch;
static char program[PATH_MAX];
static _Thread_local frame_supplier *this_supplier;
static _Thread_local void *supplier_data;
static _Thread_local sigjmp_buf *rescue;

void stack_start(const struct launch *launch)
{
    this_launch = launch;
    if (readlink("/proc/self/exe", program, sizeof program - 1) < 0)
        program[0] = '\0';
}

static struct code code_at(char *address)
{
    struct dl_find_object found;
    struct dl_find_object own;

    if (_dl_find_object(address, &found) != 0 || _dl_find_object(program, &own) != 0)
        return (struct code){"", (uintptr_t)address, false, false};

    const struct link_map *map = found.dlfo_link_map;
    return (struct code){map->l_name[0] != '\0' ? map->l_name : program, (uintptr_t)address - map->l_addr,
                         strcmp(map->l_name, this_launch->module) == 0, map == own.dlfo_link_map};
}

static _Unwind_Reason_Code take_frame(struct _Unwind_Context *context, void *data)
{
    struct walk *walk = data;
    struct stack *stack = walk->stack;
    int interrupted = 0;
    uintptr_t address = _Unwind_GetIPInfo(context, &interrupted);

    if (interrupted && walk->from_signal) {
        stack->count = 0;
        walk->from_signal = false;
    }
    stack->cut = stack->count == STACK_LIMIT;
    if (address == 0 || stack->cut)
        return _URC_END_OF_STACK;
    /* A return address may be on the next line. NOLINTNEXTLINE(performance-no-int-to-ptr) */
    stack->at[stack->count++] = (char *)(address - !interrupted);
    return _URC_NO_REASON;
}

void stack_take(struct stack *stack, bool from_signal)
{
    stack->count = 0;
    stack->cut = false;
    _Unwind_Backtrace(take_frame, &(struct walk){stack, from_signal});

    size_t count = stack->count;
    while (count > 0 && !code_at(stack->at[count - 1]).is_app)
        count--;
    if (count > 0 && count < stack->count) {
        stack->count = count;
        stack->cut = false;
    }
}

/* Another thread that crashes in these microseconds ends the process, as it was about to end anyway. */
static void give_up_walk(int number)
{
    if (rescue != NULL)
        siglongjmp(*rescue, 1);
    signal(number, SIG_DFL);
}

/* After a call through a bad pointer there is no frame to start from, but the return address is at hand. */
static void return_to_caller(ucontext_t *context)
{
#if defined(__x86_64__)
    greg_t *registers = context->uc_mcontext.gregs;
    /* NOLINTBEGIN(performance-no-int-to-ptr) */
    if (code_at((char *)registers[REG_RIP]).path[0] == '\0') {
        registers[REG_RIP] = *(const greg_t *)registers[REG_RSP] - 1;
        registers[REG_RSP] += (greg_t)sizeof(greg_t);
    }
    /* NOLINTEND(performance-no-int-to-ptr) */
#else
    (void)context;
#endif
}

void stack_take_after_crash(struct stack *stack, void *context)
{
    const struct sigaction guard = {.sa_handler = give_up_walk, .sa_flags = SA_ONSTACK};
    struct sigaction before_segv;
    struct sigaction before_bus;
    sigjmp_buf landing;
    sigset_t faults;
    sigset_t blocked;

    sigemptyset(&faults);
    sigaddset(&faults, SIGSEGV);
    sigaddset(&faults, SIGBUS);
    sigaction(SIGSEGV, &guard, &before_segv);
    sigaction(SIGBUS, &guard, &before_bus);
    pthread_sigmask(SIG_UNBLOCK, &faults, &blocked);
    *stack = (struct stack){0};
    rescue = &landing;
    if (sigsetjmp(landing, 0) == 0) {
        return_to_caller(context);
        stack_take(stack, true);
    }
    rescue = NULL;
    pthread_sigmask(SIG_SETMASK, &blocked, NULL);
    sigaction(SIGSEGV, &before_segv, NULL);
    sigaction(SIGBUS, &before_bus, NULL);
}

uint64_t stack_digest(const struct stack *stack)
{
    uint64_t digest = 1;

    for (size_t i = 0; i < stack->count; i++)
        digest = (digest ^ (uintptr_t)stack->at[i]) * 0x9e3779b97f4a7c15 + 1;
    return digest;
}

static void end_frame(struct frame_sink *sink)
{
    if (sink->has_variables)
        draft_close(sink->draft);
    if (sink->count > 0)
        draft_close(sink->draft);
    sink->has_variables = false;
}

void stack_add_frame(struct frame_sink *sink, const char *function, const char *file, int line)
{
    end_frame(sink);
    draft_open(sink->draft, NULL, '{');
    if (function != NULL)
        draft_text(sink->draft, "function", function);
    if (file != NULL) {
        draft_text(sink->draft, "file", file);
        draft_number(sink->draft, "line", line);
    }
    if (sink->count++ < TOLD_LIMIT && sink->tell && (function != NULL || file != NULL))
        log_as("stack", file != NULL ? "  %s at %s:%d" : "  %s", function != NULL ? function : "?", file,
               line);
}

void stack_add_variable(struct frame_sink *sink, const char *name, const char *value)
{
    if (sink->count == 0)
        return;
    if (!sink->has_variables)
        draft_open(sink->draft, "locals", '{');
    sink->has_variables = true;
    draft_variable(sink->draft, name, value);
}

void stack_supply(frame_supplier *supplier, void *data)
{
    this_supplier = supplier;
    supplier_data = data;
}

bool stack_is_supplied(void)
{
    return this_supplier != NULL;
}

static void add_module(struct draft *draft, struct code code)
{
    draft_text(draft, "module", basename(code.path));
    if (code.is_gempool)
        draft_literal(draft, "gempool", "true");
}

static void end_stack(struct frame_sink *sink, const struct stack *stack)
{
    end_frame(sink);
    draft_close(sink->draft);
    if (stack->cut)
        draft_literal(sink->draft, "stack_cut", "true");
}

/* The frames up to the call that raised are the handlers', and say nothing of the fault. */
static size_t first_of_interest(const struct stack *stack)
{
    for (size_t i = 0; i < stack->count; i++) {
        struct code code = code_at(stack->at[i]);
        if (code.is_app)
            break;

        struct places places = symbols_find(code.path, code.address);
        const char *name = places.at[places.count - 1].function;
        if (name != NULL &&
            (strncmp(name, "gem_raise", strlen("gem_raise")) == 0 || strcmp(name, "gem_signal") == 0))
            return i + 1;
    }
    return 0;
}

void stack_save(const struct stack *stack, struct draft *draft, bool tell)
{
    struct frame_sink sink = {.draft = draft, .tell = tell};
    char path[PATH_MAX];

    draft_open(draft, "stack", '[');
    if (this_supplier != NULL)
        this_supplier(&sink, supplier_data);
    for (size_t i = first_of_interest(stack); i < stack->count; i++) {
        struct code code = code_at(stack->at[i]);
        struct places places = symbols_find(code.path, code.address);
        for (const struct place *place = places.at; place < places.at + places.count; place++) {
            stack_add_frame(&sink, place->function, place_path(place, path, sizeof path), place->line);
            add_module(draft, code);
            if (place->file == NULL)
                draft_number(draft, "address", (int64_t)code.address);
        }
    }
    end_stack(&sink, stack);
}

void stack_save_addresses(const struct stack *stack, struct draft *draft)
{
    struct frame_sink sink = {.draft = draft};
    char kept[PATH_MAX];
    char name[64];

    /* The gem's copy of the application may be removed before the log loader comes to read it. */
    snprintf(name, sizeof name, "%d-%" PRId64 SPOOL_CODE, (int)getpid(), draft->time);
    close(spool_open(this_launch->home, SPOOL_NEW, 0));
    spool_path(kept, this_launch->home, name);
    const char *app = link(this_launch->module, kept) == 0 ? kept : this_launch->module;

    draft_open(draft, "stack", '[');
    for (size_t i = 0; i < stack->count; i++) {
        struct code code = code_at(stack->at[i]);
        stack_add_frame(&sink, NULL, NULL, 0);
        add_module(draft, code);
        draft_text(draft, "path", code.is_app ? app : code.path);
        draft_number(draft, "address", (int64_t)code.address);
        if (i < TOLD_LIMIT)
            log_as("stack", "  %s+0x%" PRIx64, basename(code.path), code.address);
    }
    end_stack(&sink, stack);
}
