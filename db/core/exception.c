/* Each stack's chain of guards: raising, handling and unwinding. Reporting a fault allocates nothing. */
#include "db/core/exception.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/core/wait.h"

enum frame_kind {
    FRAME_GUARD,
    FRAME_CLEANUP,
    FRAME_ESCAPE,
    FRAME_ESCAPING, /* a cleanup is running on the way to an escape */
    FRAME_FAILING,  /* or on the way to a guard */
    FRAME_HANDLING  /* a handler is running: what it raises skips its guard, and the guards inside that */
};

struct frame {
    struct frame *outer;
    enum frame_kind kind;
    gem_exception_handler *handler;
    gem_callback *cleanup;
    void *data;
    const void *tag;
    struct frame *handling;
    struct frame *target;
    const gem_exception *exception;
    sigjmp_buf *landing;
    struct barrier *barrier; /* if the guard is one */
};

static _Thread_local struct frame *innermost;
PER_STACK(innermost)
static _Thread_local gem_exception *caught_on_stack; /* NULL on the thread's own */
PER_STACK(caught_on_stack)

void exception_catch_into(gem_exception *room)
{
    caught_on_stack = room;
}

/* Where the exception is kept that gem_guard returns. */
static gem_exception *caught(void)
{
    static _Thread_local gem_exception caught_on_thread;

    return caught_on_stack != NULL ? caught_on_stack : &caught_on_thread;
}

static const struct {
    const char *name;
    const char *parent;
} classes[] = {
    {GEM_EXCEPTION, NULL},
    {GEM_ERROR, GEM_EXCEPTION},
    {GEM_VIEW_LOST, GEM_REPOSITORY_ERROR},
    {GEM_UNWRITABLE, GEM_REPOSITORY_ERROR},
    {GEM_NOTIFICATION, GEM_EXCEPTION},
    {GEM_WARNING, GEM_NOTIFICATION},
    {GEM_TRANSACTION_BACKLOG, GEM_NOTIFICATION},
    {GEM_ALMOST_OUT_OF_MEMORY, GEM_NOTIFICATION},
    {GEM_ALMOST_OUT_OF_STACK, GEM_NOTIFICATION},
    {GEM_HALT, GEM_NOTIFICATION},
    {GEM_BREAKPOINT, GEM_NOTIFICATION},
    {GEM_BREAK, GEM_NOTIFICATION},
};

const char *exception_parent(const char *class_name)
{
    for (size_t i = 0; i < sizeof classes / sizeof classes[0]; i++) {
        if (strcmp(classes[i].name, class_name) == 0)
            return classes[i].parent;
    }
    return GEM_ERROR;
}

bool gem_exception_is(const gem_exception *exception, const char *class_name)
{
    for (const char *name = exception->class_name; name != NULL; name = exception_parent(name)) {
        if (strcmp(name, class_name) == 0)
            return true;
    }
    return false;
}

const char *gem_exception_class(const gem_exception *exception)
{
    return exception->class_name;
}

const char *gem_exception_message(const gem_exception *exception)
{
    return exception->message;
}

const char *gem_exception_hint(const gem_exception *exception)
{
    return exception->hint;
}

void exception_log(const gem_exception *exception, const char *where)
{
    log_error("%s: %s: %s%s%s", where, exception->class_name, exception->message,
              exception->hint[0] != '\0' ? "; hint: " : "", exception->hint);
}

static bool is_inside(const struct frame *frame, const struct frame *other)
{
    while (frame != NULL && frame != other)
        frame = frame->outer;
    return frame != NULL;
}

static void clean_up(const struct frame *frame, struct frame *target, const gem_exception *exception)
{
    struct frame marker = {.outer = innermost,
                           .kind = target->kind == FRAME_ESCAPE ? FRAME_ESCAPING : FRAME_FAILING,
                           .target = target,
                           .exception = exception};

    innermost = &marker;
    frame->cleanup(frame->data);
    innermost = marker.outer;
}

/* Cleanups run before the jump, while the frames that they may point into are still there. */
static _Noreturn void unwind_to(struct frame *target, const gem_exception *exception)
{
    while (innermost != target && innermost->barrier == NULL) {
        struct frame *frame = innermost;
        innermost = frame->outer;
        if (frame->kind == FRAME_CLEANUP)
            clean_up(frame, target, exception);
        /* A cleanup that fails does not call off the escape, or a guard could swallow a rerun after all. */
        else if (frame->kind == FRAME_ESCAPING && is_inside(target, frame->target))
            target = frame->target;
    }

    /* NOLINTNEXTLINE(clang-analyzer-core.NullDereference): the loop stops at a frame */
    struct barrier *barrier = innermost->barrier;
    if (barrier != NULL) {
        barrier->bound_for = innermost != target ? target : NULL;
        barrier->has_exception = exception != NULL;
        if (exception != NULL)
            barrier->exception = *exception;
        siglongjmp(*barrier->landing, 1);
    }
    if (exception != NULL)
        *caught() = *exception;
    siglongjmp(*target->landing, 1);
}

static gem_handling ask(struct frame *guard, const gem_exception *exception)
{
    if (guard->handler == NULL)
        return gem_exception_is(exception, GEM_ERROR) ? GEM_UNWIND : GEM_PASS;

    struct frame marker = {
        .outer = innermost, .kind = FRAME_HANDLING, .handling = guard, .exception = exception};
    innermost = &marker;
    gem_handling handling = guard->handler(exception, guard->data);
    innermost = marker.outer;
    return handling;
}

const gem_exception *exception_interrupted(void)
{
    const struct frame *frame = innermost;

    while (frame != NULL && frame->kind != FRAME_HANDLING)
        frame = frame->outer;
    if (frame == NULL)
        return NULL;
    /* Guards inside a handler catch what they were set up for: only what passed them all left the handler. */
    for (const struct frame *outer = frame->outer; outer != frame->handling; outer = outer->outer) {
        if (outer->kind == FRAME_HANDLING)
            return outer->exception;
    }
    return NULL;
}

const gem_exception *exception_unwinding(void)
{
    return innermost != NULL && innermost->kind == FRAME_FAILING ? innermost->exception : NULL;
}

bool exception_is_guarded_within(const void *tag)
{
    for (const struct frame *frame = innermost; frame != NULL; frame = frame->outer) {
        if (frame->kind == FRAME_ESCAPE && frame->tag == tag)
            break;
        if (frame->kind == FRAME_GUARD && frame->barrier == NULL)
            return true;
    }
    return false;
}

/* Returns if the exception is resumed, or if no handler takes it. */
static void offer(gem_exception *exception, bool resumable)
{
    exception->resumable = resumable;
    for (struct frame *frame = innermost; frame != NULL; frame = frame->outer) {
        if (frame->kind == FRAME_HANDLING) {
            frame = frame->handling;
        } else if (frame->kind == FRAME_GUARD) {
            gem_handling handling = ask(frame, exception);
            if (handling == GEM_RESUME && resumable)
                return;
            if (handling != GEM_PASS)
                unwind_to(frame, exception);
        }
    }
}

static void describe(gem_exception *exception, const char *class_name, const char *hint, const char *format,
                     va_list arguments)
{
    snprintf(exception->class_name, sizeof exception->class_name, "%s", class_name ? class_name : GEM_ERROR);
    snprintf(exception->hint, sizeof exception->hint, "%s", hint ? hint : "");
    vsnprintf(exception->message, sizeof exception->message, format, arguments);
    utf8_repair(exception->class_name);
    utf8_repair(exception->hint);
    utf8_repair(exception->message);
}

static _Noreturn void raise_exception(gem_exception *exception)
{
    offer(exception, false);
    exception_log(exception, "unhandled exception");
    exit(EXIT_FAILURE);
}

void gem_raise(const char *class_name, const char *format, ...)
{
    gem_exception exception;
    va_list arguments;

    va_start(arguments, format);
    describe(&exception, class_name, NULL, format, arguments);
    va_end(arguments);
    raise_exception(&exception);
}

void gem_raise_hint(const char *class_name, const char *hint, const char *format, ...)
{
    gem_exception exception;
    va_list arguments;

    va_start(arguments, format);
    describe(&exception, class_name, hint, format, arguments);
    va_end(arguments);
    raise_exception(&exception);
}

void gem_signal(const char *class_name, const char *format, ...)
{
    gem_exception exception;
    va_list arguments;

    va_start(arguments, format);
    describe(&exception, class_name, NULL, format, arguments);
    va_end(arguments);
    offer(&exception, true);
}

static bool run_in_frame(struct frame *frame, gem_callback *body)
{
    sigjmp_buf landing;

    frame->outer = innermost;
    frame->landing = &landing;
    innermost = frame;
    if (sigsetjmp(landing, 0) != 0) {
        innermost = frame->outer;
        frame->landing = NULL;
        return false;
    }
    body(frame->data);
    innermost = frame->outer;
    frame->landing = NULL;
    return true;
}

const gem_exception *gem_guard(gem_callback *body, gem_exception_handler *handler, void *data)
{
    struct frame frame = {.kind = FRAME_GUARD, .handler = handler, .data = data};

    return run_in_frame(&frame, body) ? NULL : caught();
}

void gem_ensure(gem_callback *body, gem_callback *cleanup, void *data)
{
    struct frame frame = {.kind = FRAME_CLEANUP, .cleanup = cleanup, .data = data};

    run_in_frame(&frame, body);
    cleanup(data);
}

bool escapable(const void *tag, gem_callback *body, void *data)
{
    struct frame frame = {.kind = FRAME_ESCAPE, .tag = tag, .data = data};

    return run_in_frame(&frame, body);
}

void escape(const void *tag)
{
    for (struct frame *frame = innermost; frame != NULL; frame = frame->outer) {
        if (frame->kind == FRAME_ESCAPE && frame->tag == tag)
            unwind_to(frame, NULL);
    }
    gem_raise(GEM_USAGE_ERROR, "this can only be done while the request's handler is running");
}

void barrier_run(struct barrier *barrier, gem_callback *body, void *data)
{
    struct frame frame = {.outer = innermost,
                          .kind = FRAME_GUARD,
                          .handler = barrier->handler,
                          .data = data,
                          .barrier = barrier};

    barrier->bound_for = NULL;
    innermost = &frame;
    body(data);
    innermost = frame.outer;
}

void barrier_go_on(const struct barrier *barrier)
{
    unwind_to(barrier->bound_for, barrier->has_exception ? &barrier->exception : NULL);
}
