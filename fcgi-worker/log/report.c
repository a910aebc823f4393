/* Makes an entry of a fault: its label, the thread's stack and the request, and then perhaps a snapshot. */
#include "fcgi-worker/log/report.h"

#include <errno.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/log/spool.h"
#include "db/log/symbols.h"
#include "db/log/vocabulary.h"
#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/log/request.h"
#include "fcgi-worker/log/reruns.h"
#include "fcgi-worker/log/snapshot.h"
#include "fcgi-worker/log/stack.h"

enum {
    LABEL_SIZE = 1536,
    RECENT_LIMIT = 61,
    RECENT_MS = 60000,
    ANSWER_PATIENCE_MS = 1000,
    WRITING_PATIENCE_MS = 10000
};

enum question_state {
    QUESTION_NONE,
    QUESTION_RESERVED,
    QUESTION_ASKED,
    QUESTION_TAKEN
};

static const struct launch *this_launch;

/* What report_thread wants of another thread. */
static struct {
    _Atomic enum question_state state;
    pthread_t thread;
    gem_priority priority;
    char label[LABEL_SIZE];
} question;

static void add_secrets(struct secrets *secrets)
{
    const char *name;
    json_t *value;

    json_object_foreach (this_launch->app_settings, name, value) {
        secrets_add(secrets, json_string_value(value), json_string_length(value));
    }
    if (request_running() != NULL)
        request_add_secrets(request_running(), secrets);
    if (secrets->sensitivity != CARRIES_NO_CREDENTIAL)
        vocabulary_add_loaded_code(this_launch->module);
}

/* A stack that keeps coming is written to the text log, and read by gdb, about once a minute. */
static bool is_news(uint64_t digest)
{
    static _Atomic uint64_t recent[RECENT_LIMIT];
    uint64_t mark = digest + (uint64_t)(clock_ms() / RECENT_MS);

    return atomic_exchange(&recent[digest % RECENT_LIMIT], mark) != mark;
}

/* Leaves numbers out, since they differ from one request to the next. */
static uint64_t label_digest(const char *label)
{
    uint64_t digest = 1;

    for (; *label != '\0'; label++) {
        if (*label < '0' || *label > '9')
            digest = (digest ^ (uint8_t)*label) * 0x100000001b3;
    }
    return digest;
}

/* With no gem running there is no draft, and only the text log gets the label. */
static struct draft *begin(gem_priority priority, const char *tag, const char *label)
{
    if (this_launch != NULL)
        return log_source_begin(priority, tag, label);
    log_as(gem_priority_name(priority), "%s", label);
    return NULL;
}

static void finish(struct draft *draft, bool wants_variables)
{
    if (request_running() != NULL)
        request_save(request_running(), draft);
    draft_number(draft, "serial", draft->serial);
    spool_write(this_launch->home, draft);
    if (wants_variables)
        snapshot_for(draft);
    draft_free(draft);
}

void report_exception(gem_priority priority, const gem_exception *exception, const char *where)
{
    const char *hint = gem_exception_hint(exception);
    const char *message = gem_exception_message(exception);
    int saved_errno = errno;
    char label[LABEL_SIZE];
    struct stack stack = {0};

    snprintf(label, sizeof label, "%s: %s: %s%s%s", where, gem_exception_class(exception), message,
             hint[0] != '\0' ? "; hint: " : "", hint);

    struct draft *draft = begin(priority, "exception", label);
    if (draft != NULL) {
        draft_open(draft, "exception", '{');
        draft_text(draft, "class", gem_exception_class(exception));
        draft_users_text(draft, "message", message, strlen(message));
        draft_close(draft);
        /* Under a script's frames there is only its interpreter, which gdb need not read. */
        bool native = !stack_is_supplied();
        if (native)
            stack_take(&stack, false);

        bool news = is_news(native ? stack_digest(&stack) : label_digest(label));
        stack_save(&stack, draft, news);
        finish(draft, news && native);
    }
    errno = saved_errno;
}

static void report_addresses(gem_priority priority, const char *tag, const char *label,
                             const struct stack *stack)
{
    struct draft *draft = begin(priority, tag, label);

    if (draft == NULL)
        return;
    if (stack != NULL)
        stack_save_addresses(stack, draft);
    finish(draft, stack != NULL && is_news(stack_digest(stack)));
}

void report_stack(gem_priority priority, const char *where, const char *what)
{
    char label[LABEL_SIZE];
    struct stack stack = {0};

    snprintf(label, sizeof label, "%s: %s", where, what);
    if (this_launch != NULL)
        stack_take(&stack, false);
    report_addresses(priority, "stack", label, &stack);
}

void report_crash(const char *where, const siginfo_t *signal, void *context)
{
    char label[LABEL_SIZE];
    struct stack stack = {0};
    int size = snprintf(label, sizeof label, "%.512s: crashed with signal %d (%s)", where, signal->si_signo,
                        sigdescr_np(signal->si_signo));

    /* A signal that a process sent has no address. */
    if (signal->si_code > 0)
        snprintf(label + size, sizeof label - (size_t)size, " at address 0x%zx", (size_t)signal->si_addr);
    if (this_launch != NULL)
        stack_take_after_crash(&stack, context);
    report_addresses(GEM_LOG_FATAL, "crash", label, &stack);
}

static bool change_question(enum question_state from, enum question_state to)
{
    return atomic_compare_exchange_strong(&question.state, &from, to);
}

static void answer(int number)
{
    int saved_errno = errno;
    struct stack stack;

    (void)number;
    if (question.state == QUESTION_ASKED && pthread_equal(question.thread, pthread_self()) &&
        change_question(QUESTION_ASKED, QUESTION_TAKEN)) {
        stack_take(&stack, true);
        report_addresses(question.priority, "stack", question.label, &stack);
        question.state = QUESTION_NONE;
    }
    errno = saved_errno;
}

static void wait_while(enum question_state state, int64_t patience_ms)
{
    for (int64_t until = clock_ms() + patience_ms; question.state == state && clock_ms() < until;)
        poll(NULL, 0, 1);
}

/* False if the thread did not take the question. */
static bool ask(pthread_t thread, gem_priority priority, const char label[LABEL_SIZE])
{
    for (int64_t until = clock_ms() + ANSWER_PATIENCE_MS;
         !change_question(QUESTION_NONE, QUESTION_RESERVED);) {
        if (clock_ms() >= until)
            return false;
        poll(NULL, 0, 1);
    }
    question.thread = thread;
    question.priority = priority;
    memcpy(question.label, label, strlen(label) + 1);
    question.state = QUESTION_ASKED;
    if (pthread_kill(thread, SIGRTMIN) == 0)
        wait_while(QUESTION_ASKED, ANSWER_PATIENCE_MS);
    if (change_question(QUESTION_ASKED, QUESTION_NONE))
        return false;
    wait_while(QUESTION_TAKEN, WRITING_PATIENCE_MS);
    return true;
}

void report_thread(pthread_t thread, gem_priority priority, const char *where, const char *what)
{
    char label[LABEL_SIZE];

    snprintf(label, sizeof label, "%s: %s", where, what);
    if (this_launch == NULL || !ask(thread, priority, label))
        report_addresses(priority, "stack", label, NULL);
}

static void report_control(const char *event)
{
    struct draft *draft = this_launch->supervised ? NULL : log_source_begin(GEM_LOG_INFO, "control", event);

    if (draft != NULL)
        spool_write(this_launch->home, draft);
    draft_free(draft);
}

struct reporter {
    struct log_source log_source;
    TALLOC_CTX *reruns;
};

static int stop(struct reporter *reporter)
{
    talloc_free(reporter->reruns);
    report_control("run: the gem has stopped");
    snapshots_stop();
    symbols_forget();
    log_source_set(NULL);
    this_launch = NULL;
    return 0;
}

void report_start(TALLOC_CTX *owner, struct loop *loop, const struct launch *launch)
{
    struct reporter *reporter = must(talloc(owner, struct reporter));

    reporter->log_source = (struct log_source){
        launch->home, must(talloc_asprintf(reporter, "%s-%s", launch->name, launch->port)), add_secrets};
    reporter->reruns = must(talloc_new(reporter));
    this_launch = launch;
    log_source_set(&reporter->log_source);
    stack_start(launch);
    snapshots_start(launch);
    reruns_start(reporter->reruns, loop);
    sigaction(SIGRTMIN, &(struct sigaction){.sa_handler = answer, .sa_flags = SA_RESTART}, NULL);
    talloc_set_destructor(reporter, stop);
    report_control("run: the gem is starting");
}
