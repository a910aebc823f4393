/* Memory may be damaged, so this sends nothing but a fixed reply, and never returns to the application. */
#include "fcgi-worker/faults/crash.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/log/report.h"

enum {
    SPARE_STACK_SIZE = 512 << 10,
    EXIT_DEADLINE_S = 8
};

static pid_t gem; /* a forked child has the handler too, but the client is not its own */
static atomic_bool crashing;
static struct sigaction former[NSIG];
static pthread_key_t spare_stack;
static _Thread_local stack_t former_stack;

static void take_default(int number)
{
    sigset_t signals;

    signal(number, SIG_DFL);
    sigemptyset(&signals);
    sigaddset(&signals, number);
    pthread_sigmask(SIG_UNBLOCK, &signals, NULL);
}

void crash_exit_soon(void)
{
    take_default(SIGALRM);
    alarm(EXIT_DEADLINE_S);
}

bool crash_in_progress(void)
{
    return crashing;
}

struct slice crash_response(char room[PLAIN_ERROR_SIZE], const char *status, const char *message)
{
    snprintf(room, PLAIN_ERROR_SIZE,
             "Status: %s\r\nContent-Type: application/json\r\nContent-Length: %zu\r\n\r\n{\"error\":\"%s\"}",
             status, strlen("{\"error\":\"\"}") + strlen(message), message);
    return (struct slice){(const uint8_t *)room, strlen(room)};
}

static void report(const siginfo_t *cause, void *context)
{
    struct fcgi_request *client = watchdog_client();
    char where[WHERE_SIZE];
    char room[PLAIN_ERROR_SIZE];

    crash_exit_soon();
    handlers_describe(where, sizeof where);
    report_crash(where, cause, context);
    if (client != NULL)
        fcgi_reply_before_exit(client, crash_response(room, "500 Internal Server Error",
                                                      "the request crashed, and was not committed"));
}

/* Every signal is blocked meanwhile, so a second fault here kills the process outright. */
static void on_crash(int number, siginfo_t *cause, void *context)
{
    if (getpid() == gem) {
        while (atomic_exchange(&crashing, true))
            pause();
        report(cause, context);
    }
    /* Call the handler that was there before ours. A sanitizer installs one to print its own report. */
    if ((former[number].sa_flags & SA_SIGINFO) != 0)
        former[number].sa_sigaction(number, cause, context);
    /* Dying of the signal tells the supervisor, and leaves a core file where those are wanted. */
    take_default(number);
    raise(number);
    _exit(1);
}

static void free_spare_stack(void *stack)
{
    sigaltstack(&former_stack, NULL);
    munmap(stack, SPARE_STACK_SIZE);
}

void crash_prepare_thread(void)
{
    if (gem == 0 || pthread_getspecific(spare_stack) != NULL)
        return;

    void *stack =
        mmap(NULL, SPARE_STACK_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    if (stack != MAP_FAILED) {
        sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = SPARE_STACK_SIZE}, &former_stack);
        pthread_setspecific(spare_stack, stack);
    }
}

void crash_watch(void)
{
    static const int fatal[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGSYS, SIGTRAP};
    struct sigaction action = {.sa_sigaction = on_crash, .sa_flags = SA_SIGINFO | SA_ONSTACK};

    pthread_key_create(&spare_stack, free_spare_stack);
    gem = getpid();
    crash_prepare_thread();
    sigfillset(&action.sa_mask);
    for (size_t i = 0; i < sizeof fatal / sizeof fatal[0]; i++)
        sigaction(fatal[i], &action, &former[fatal[i]]);
}
