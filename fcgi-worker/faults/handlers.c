/* Chooses a handler for each exception: the application's, or the default for its class. */
#include "fcgi-worker/faults/handlers.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/options.h"
#include "db/core/wait.h"
#include "fcgi-worker/app/app.h"
#include "fcgi-worker/faults/crash.h"
#include "fcgi-worker/faults/debugger.h"
#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/log/report.h"

struct replacement {
    struct replacement *next;
    const char *class_name;
    bool named; /* for this server by name */
    gem_exception_handler *handler;
    void *data;
};

/* One exception on its way through the handlers. */
struct handling {
    const gem_exception *exception;
    const gem_protect_options *options;
    gem_handling choice;
    bool logged;
};

struct protected_call {
    gem_callback *body;
    gem_protect_options options;
};

/* Only written before there are threads. */
static struct replacement *replacements;
static size_t stack_depth = SIZE_MAX;
static bool interactive;

/* One call of handlers_run_for. */
struct run {
    struct protected_call call;
    const struct activity *activity;
    struct run *outer;
    const gem_exception *exception;
    bool last_was_caught;
    gem_exception last_logged; /* its class is "" for none */
};

static _Thread_local struct run *doing;
PER_STACK(doing)
static _Thread_local bool thread_ready;

void handlers_configure(const struct launch *launch)
{
    pthread_attr_t attributes;

    interactive = launch_switch(launch, "interactive");
    stack_depth = (size_t)launch_number(launch, "stack-depth");
    /* Twice the reserve, because the thread's variables and the gem's own frames come out of it. */
    size_t size = stack_depth + 2 * STACK_RESERVE;
    if (pthread_getattr_default_np(&attributes) == 0) {
        size_t usual = 0;
        pthread_attr_getstacksize(&attributes, &usual);
        pthread_attr_setstacksize(&attributes, size > usual ? size : usual);
        pthread_setattr_default_np(&attributes);
        pthread_attr_destroy(&attributes);
    }
}

static const struct replacement *find_replacement(const char *class_name, bool named)
{
    const struct replacement *each = replacements;

    while (each != NULL && (each->named != named || strcmp(each->class_name, class_name) != 0))
        each = each->next;
    return each;
}

static int forget_replacements(struct replacement *replacement)
{
    (void)replacement;
    replacements = NULL;
    return 0;
}

void gem_handle(gem_app *app, const char *server, const char *class_name, gem_exception_handler *handler,
                void *data)
{
    app_check_declaration(app, "gem_handle", class_name != NULL && handler != NULL);
    if (server != NULL && strcmp(server, app->launch->name) != 0)
        return;
    if (find_replacement(class_name, server != NULL) != NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_handle was called twice for %s", class_name);

    struct replacement *replacement = must(talloc(app, struct replacement));
    *replacement = (struct replacement){replacements, must(talloc_strdup(replacement, class_name)),
                                        server != NULL, handler, data};
    talloc_set_destructor(replacement, forget_replacements);
    replacements = replacement;
}

void handlers_describe(char *text, size_t size)
{
    if (doing != NULL)
        doing->activity->describe(doing->activity->subject, text, size);
    else
        snprintf(text, size, "%s", program_invocation_short_name);
}

static bool resumes_by_default(const gem_exception *exception)
{
    return exception->resumable && gem_exception_is(exception, GEM_NOTIFICATION) &&
           !gem_exception_is(exception, GEM_ALMOST_OUT_OF_MEMORY) &&
           !gem_exception_is(exception, GEM_ALMOST_OUT_OF_STACK);
}

static void record(const gem_exception *exception, const char *prefix)
{
    char where[WHERE_SIZE];
    size_t size = (size_t)snprintf(where, sizeof where, "%s", prefix);

    handlers_describe(where + size, sizeof where - size);
    watchdog_note_logging(true);
    report_exception(resumes_by_default(exception) ? GEM_LOG_WARNING : GEM_LOG_ERROR, exception, where);
    watchdog_note_logging(false);
    if (doing != NULL) {
        doing->last_logged = *exception;
        doing->last_was_caught = false;
    }
}

static bool was_just_logged(const gem_exception *exception)
{
    return strcmp(exception->class_name, doing->last_logged.class_name) == 0 &&
           strcmp(exception->message, doing->last_logged.message) == 0;
}

void handlers_log_caught(const gem_exception *exception)
{
    if (!was_just_logged(exception))
        record(exception, "");
    doing->last_was_caught = true;
}

static gem_handling handle_by_default(struct handling *handling)
{
    const gem_exception *exception = handling->exception;
    const gem_exception *first = resumes_by_default(exception) ? NULL : exception_interrupted();

    handling->logged = true;
    if (first != NULL)
        record(first, "");
    if (first != NULL || doing == NULL || !doing->last_was_caught || !was_just_logged(exception))
        record(exception, first != NULL ? "in an exception handler of " : "");
    if (!resumes_by_default(exception))
        return GEM_UNWIND;
    if (gem_exception_is(exception, GEM_TRANSACTION_BACKLOG) && gem_transaction_level() == 0)
        gem_abort();
    return GEM_RESUME;
}

static gem_handling ask_replacements(const gem_exception *exception)
{
    for (const char *name = exception->class_name; name != NULL; name = exception_parent(name)) {
        for (int named = 1; named >= 0; named--) {
            const struct replacement *found = find_replacement(name, named);
            gem_handling choice = found != NULL ? found->handler(exception, found->data) : GEM_PASS;
            if (choice != GEM_PASS)
                return choice;
        }
    }
    return GEM_PASS;
}

static void choose(void *data)
{
    struct handling *handling = data;
    gem_handling choice = ask_replacements(handling->exception);

    if (choice == GEM_PASS)
        choice = handle_by_default(handling);
    if (handling->exception->resumable)
        handling->choice = choice;
}

static void announce_unwinding(void *data)
{
    const struct handling *handling = data;

    handling->options->before_unwind(handling->exception, handling->options->data);
}

/* The application's handlers are not asked: it may be one of them that is broken. */
static gem_handling on_exception_in_handler(const gem_exception *exception, void *data)
{
    struct handling *handling = data;
    bool resumes = resumes_by_default(exception);

    if (!resumes && !handling->logged) {
        handling->logged = true;
        record(handling->exception, "");
    }
    record(exception, "in an exception handler of ");
    if (interactive)
        debugger_stop();
    return resumes ? GEM_RESUME : GEM_UNWIND;
}

static bool is_among(const gem_exception *exception, const char *const *classes)
{
    while (*classes != NULL && !gem_exception_is(exception, *classes))
        classes++;
    return *classes != NULL;
}

static gem_handling on_exception(const gem_exception *exception, void *data)
{
    const gem_protect_options *options = &((const struct protected_call *)data)->options;
    struct handling handling = {exception, options, GEM_UNWIND, false};

    if (options->exceptions != NULL && !is_among(exception, options->exceptions))
        return GEM_PASS;
    gem_guard(choose, on_exception_in_handler, &handling);
    if (interactive && (handling.logged || handling.choice != GEM_RESUME))
        debugger_stop();
    if (handling.choice != GEM_RESUME && options->before_unwind != NULL)
        gem_guard(announce_unwinding, on_exception_in_handler, &handling);
    return handling.choice;
}

static void run_body(void *data)
{
    const struct protected_call *call = data;

    if (call->options.ensure != NULL)
        gem_ensure(call->body, call->options.ensure, call->options.data);
    else
        call->body(call->options.data);
}

static const gem_exception *protect(struct protected_call *call)
{
    /* A request's stack comes ready. */
    if (!thread_ready && !wait_is_possible()) {
        thread_ready = true;
        crash_prepare_thread();
        interrupts_limit_stack(stack_depth);
        interrupts_forget_break();
    }
    return gem_guard(run_body, on_exception, call);
}

gem_protect_options handlers_read_options(gem_callback *body, const gem_protect_options *options, size_t size)
{
    gem_protect_options known;

    if (body == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_protect was given NULL");
    options_read(&known, sizeof known, options, size);
    return known;
}

const gem_exception *gem_protect_with(gem_callback *body, const gem_protect_options *options, size_t size)
{
    struct protected_call call = {body, handlers_read_options(body, options, size)};

    if (call.options.on_conflict != NULL)
        gem_raise(GEM_USAGE_ERROR, "on_conflict is an option of gem_protect_transaction only");
    return protect(&call);
}

static void run_protected(void *data)
{
    struct run *run = data;

    run->exception = protect(&run->call);
}

static void end_activity(void *data)
{
    doing = ((const struct run *)data)->outer;
}

const gem_exception *handlers_run_for(gem_callback *body, void *data, const struct activity *activity)
{
    struct run run; /* not cleared whole, since it is large and every request makes one */

    run.call = (struct protected_call){body, {.data = data}};
    run.activity = activity;
    run.outer = doing;
    run.exception = NULL;
    run.last_was_caught = false;
    run.last_logged.class_name[0] = '\0';
    if (doing == NULL)
        interrupts_forget_break();
    doing = &run;
    gem_ensure(run_protected, end_activity, &run);
    return run.exception;
}

static void copy_text(const void *subject, char *text, size_t size)
{
    snprintf(text, size, "%s", (const char *)subject);
}

const gem_exception *handlers_run(gem_callback *body, void *data, const char *where)
{
    return handlers_run_for(body, data, &(struct activity){copy_text, where});
}
