/* Reports to the text log. */
#include "fcgi-worker/log/report.h"

#include "db/core/log.h"

void report_start(TALLOC_CTX *owner, struct loop *loop, const struct launch *launch)
{
    (void)owner;
    (void)loop;
    (void)launch;
}

void report_exception(gem_priority priority, const gem_exception *exception, const char *where)
{
    const char *hint = gem_exception_hint(exception);

    (priority >= GEM_LOG_ERROR ? log_error : log_warning)(
        "%s: %s: %s%s%s", where, gem_exception_class(exception), gem_exception_message(exception),
        hint[0] != '\0' ? "; hint: " : "", hint);
}

void report_stack(gem_priority priority, const char *where, const char *what)
{
    (priority >= GEM_LOG_ERROR ? log_error : log_warning)("%s: %s", where, what);
}

void report_crash(const char *where, const siginfo_t *signal, void *context)
{
    (void)context;
    log_error("%s: crashed with signal %d", where, signal->si_signo);
}

void report_thread(pthread_t thread, gem_priority priority, const char *where, const char *what)
{
    (void)thread;
    report_stack(priority, where, what);
}

void report_rerun(const char *route, uint64_t object)
{
    (void)route;
    (void)object;
}
