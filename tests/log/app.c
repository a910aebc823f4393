/* An application that logs, fails, crashes and hangs, with secrets at hand. Tests look for its lines. */
#include <gempool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* gdb cannot find the variables that AddressSanitizer has moved. */
#define APART __attribute__((noinline, no_sanitize_address))

/* Keeps a variable where gdb can read it, whatever the optimiser does. */
#define KEEP(variable) __asm__ volatile("" : : "r"(&(variable)) : "memory")

static const char *configured;

static inline __attribute__((always_inline)) void check_amount(int64_t amount, const char *note)
{
    if (amount > 10)
        gem_raise("TooMuch", "cannot take %d for %s", (int)amount, note); /* raises */
}

static APART void withdraw(gem_request *request, int64_t amount)
{
    const char *typed = gem_param(request, "password");
    const char *biscuit = gem_cookie(request, "visit");
    const char *setting = configured;
    const char *echo = gem_param(request, "echo");
    int pin_code = 4711;
    int doubled = (int)amount * 2;
    char cut[10];
    char room[16];
    char *turned = room;
    int letters[] = {typed[0], typed[1]};
    int first = (unsigned char)typed[0];
    uint64_t packed;

    snprintf(cut, sizeof cut, "%s", typed);
    memcpy(&packed, cut, sizeof packed);
    memset(room, 0, sizeof room);
    for (size_t at = 0; at < strlen(cut); at++)
        room[at] = cut[strlen(cut) - 1 - at];
    KEEP(room);
    KEEP(turned);
    KEEP(letters);
    KEEP(first);
    KEEP(packed);
    KEEP(typed);
    KEEP(biscuit);
    KEEP(setting);
    KEEP(pin_code);
    KEEP(doubled);
    KEEP(cut);
    KEEP(amount);
    check_amount(amount, echo); /* checks */
    KEEP(amount);
}

static void fail(gem_request *request)
{
    withdraw(request, gem_param_int(request, "amount")); /* calls */
    gem_reply_text(request, "taken");
}

static APART void look_around(gem_request *request)
{
    const char *name = gem_param(request, "name");
    char unfilled[16] = "left behind";
    int64_t large = 7654321;

    KEEP(name);
    KEEP(unfilled);
    KEEP(large);
    check_amount(large, "nothing");
    KEEP(large);
}

static void tell_all(void *request)
{
    gem_raise(GEM_ERROR, "told %s, %s, %s and %.30s.", gem_cookie(request, "visit"),
              gem_cookie(request, "quoted"), gem_param(request, "pin"), gem_param(request, "token"));
}

static void tell(gem_request *request)
{
    const char *when = gem_param_string(request, "when");

    if (strcmp(when, "after") == 0)
        gem_after_commit(request, tell_all, request);
    else if (strcmp(when, "now") == 0)
        tell_all(request);
    while (strcmp(when, "late") == 0 && !gem_timed_out())
        usleep(1000);
    gem_reply_text(request, "told");
}

static void note_and_refuse(gem_request *request)
{
    gem_object *draft = gem_new_object("Draft");

    gem_set(draft, "text", gem_param(request, "text"));
    gem_set(gem_root(), "draft", draft);
    gem_log_object(GEM_LOG_DEBUG, "mine", draft, "noted %s", gem_param(request, "text"));
    gem_refuse(request, 422, "no");
}

static void newest(gem_request *request)
{
    const gem_log_entry *entry = gem_log_before(gem_context(), INT64_MAX);

    gem_reply_text(request, entry != NULL ? gem_log_label(entry) : "");
}

static void call_nothing(gem_request *request)
{
    void (*volatile nothing)(void) = (void (*)(void))(uintptr_t)gem_param_int(request, "at"); /* NOLINT */

    nothing(); /* jumps */
    gem_reply_text(request, "survived");
}

static void give_up(gem_request *request)
{
    (void)request;
    abort(); /* aborts */
}

static void hang(gem_request *request)
{
    (void)request;
    for (;;)
        pause(); /* hangs */
}

/* Loses to another session the first time that it runs. */
static void lose(gem_request *request)
{
    static bool lost;
    gem_object *hot = gem_get_object(gem_root(), "hot");

    gem_set(hot, "value", gem_get_int(hot, "value") + 1);
    lost = !lost;
    if (lost) {
        gem_session *own = gem_use(NULL);
        gem_session *other = gem_login(gem_param(request, "home"));
        gem_touch(hot);
        gem_commit();
        gem_logout(other);
        gem_use(own);
    }
    gem_reply_text(request, "won");
}

void gem_app_init(gem_app *app)
{
    configured = gem_setting("stripe", "");
    if (gem_setting("crash", "")[0] != '\0')
        abort(); /* starts badly */
    gem_route(app, "POST", "/fail", fail);
    gem_route(app, "POST", "/tell/:token", tell);
    gem_route_timeout(gem_route(app, "POST", "/hurry/:token", tell), 100);
    gem_route(app, "POST", "/look", look_around);
    gem_route(app, "POST", "/note", note_and_refuse);
    gem_route(app, "GET", "/newest", newest);
    gem_route(app, "POST", "/jump", call_nothing);
    gem_route(app, "POST", "/abort", give_up);
    gem_route_timeout(gem_route(app, "POST", "/hang", hang), 1000);
    gem_route(app, "POST", "/lose/:id", lose);
}
