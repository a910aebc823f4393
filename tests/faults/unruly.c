/*
 * The application that the tests of faults steer. POST /do?in=FOLDER&steps=A,B:NAME,... takes the steps of
 * the table below in order. NAME is a file in that folder, or a number.
 */
#include <gempool.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <talloc.h>
#include <unistd.h>

static char *path_of(gem_request *request, const char *name)
{
    return gem_format("%s/%s", gem_param_string(request, "in"), name);
}

static void add_line(void *path)
{
    FILE *file = fopen(path, "ae");

    if (file == NULL)
        gem_raise(GEM_ERROR, "cannot write %s", (const char *)path);
    fputs("line\n", file);
    fclose(file);
}

static void wait_at(void *path)
{
    char arrivals[1024];

    snprintf(arrivals, sizeof arrivals, "%s.ran", (const char *)path);
    add_line(arrivals);
    while (access(path, F_OK) == 0)
        usleep(1000);
}

static gem_object *count(void)
{
    return gem_get_object(gem_root(), "count");
}

static void add_one(void *data)
{
    (void)data;
    gem_set(count(), "value", gem_get_int(count(), "value") + 1);
}

static void take_lock(void *data)
{
    (void)data;
    gem_lock_wait(count(), GEM_WRITE_LOCK, 60000);
}

static gem_handling swallow(const gem_exception *exception, void *data)
{
    (void)exception, (void)data;
    return GEM_UNWIND;
}

static void add_line_and_fail(void *path)
{
    add_line(path);
    gem_raise(GEM_ERROR, "the cleanup failed");
}

static void lock_protected(void *path)
{
    gem_protect(take_lock, path, .ensure = add_line_and_fail);
}

static void fail_later(void *data)
{
    (void)data;
    gem_raise(GEM_ERROR, "the action failed");
}

static int64_t descend(int64_t depth, bool calls_library) /* NOLINT(misc-no-recursion) */
{
    volatile char frame[1024] = {1};

    if (calls_library)
        count();

    int64_t below = depth == 0 ? 0 : descend(depth - 1, calls_library);
    return below + frame[0];
}

static void descend_for_ever(void *data)
{
    descend(INT64_MAX, data != NULL);
}

static void *overflow_thread(void *data)
{
    gem_protect(descend_for_ever, data);
    return NULL;
}

/* Each step is given its NAME as text and as a number. */
#define STEP(name, ...)                                                                                      \
    static void name(gem_request *request, const char *text, long number)                                    \
    {                                                                                                        \
        (void)request, (void)text, (void)number;                                                             \
        __VA_ARGS__;                                                                                         \
    }

STEP(step_bump, add_one(NULL))
STEP(step_note, add_line(path_of(request, text)))
STEP(step_gate, wait_at(path_of(request, text)))
STEP(step_sleep, usleep((useconds_t)number * 1000))
STEP(step_lock, take_lock(NULL))
STEP(step_lock_guarded, gem_guard(lock_protected, swallow, path_of(request, text)))
STEP(step_action, gem_after_commit(request, add_line, path_of(request, text)))
STEP(step_action_gate, gem_after_commit(request, wait_at, path_of(request, text)))
STEP(step_action_fails, gem_after_commit(request, fail_later, NULL))
STEP(step_raise, gem_raise(text, "raised"))
STEP(step_signal, gem_signal(text, "signalled"))
STEP(step_drop, gem_remove(gem_root(), text))
STEP(step_refuse, gem_refuse(request, 409, "refused"))
STEP(step_transact, gem_transact(add_one, NULL))
STEP(step_alloc, for (long i = 0; i < number; i++) gem_alloc(1024))
STEP(step_objects, for (long i = 0; i < number; i++) gem_new_dict())
STEP(step_recurse, descend(number, true))
STEP(step_overflow, descend_for_ever(NULL))
STEP(step_abort, abort())
STEP(step_loop, for (;;) count())
STEP(step_spin, while (!gem_timed_out()) usleep(1000))
STEP(step_large, gem_reply_field(request, "large",
                                 (const char *)memset(gem_alloc((size_t)number + 1), 'a', (size_t)number)))

/* It makes library calls while it waits, and its view must not move meanwhile. */
static void step_busy_gate(gem_request *request, const char *text, long number)
{
    const char *path = path_of(request, text);
    int64_t value = gem_get_int(count(), "value");

    (void)number;
    step_note(request, gem_format("%s.ran", text), 0);
    do {
        usleep(1000);
        if (gem_get_int(count(), "value") != value)
            gem_raise(GEM_ERROR, "the count changed within a transaction");
    } while (access(path, F_OK) == 0);
}

STEP(step_keep, gem_set(gem_root(), text, gem_new_object("Kept")))

static void step_count_kept(gem_request *request, const char *text, long number)
{
    int kept = 0;

    for (gem_object *each = gem_next_instance("Kept", 0); each != NULL;
         each = gem_next_instance("Kept", gem_id(each))) {
        if (kept++ == 0)
            step_busy_gate(request, text, number);
    }
    gem_reply_field(request, "kept", kept);
}

/* It frees the list of steps too, so it must be the last. */
static void step_count_kept_frugally(gem_request *request, const char *text, long number)
{
    int kept = 0;

    (void)text, (void)number;
    for (gem_object *each = NULL; (each = gem_next_instance("Kept", gem_id(each))) != NULL; kept++)
        talloc_free_children(gem_context());
    gem_reply_field(request, "kept", kept);
}

static void raise_text(void *text)
{
    gem_raise(GEM_ERROR, "%s", (const char *)text);
}

/* What a guard returned must still be this request's after the wait. */
static void step_catch_at_gate(gem_request *request, const char *text, long number)
{
    const gem_exception *caught = gem_guard(raise_text, NULL, (void *)text);

    step_busy_gate(request, text, number);
    gem_reply_field(request, "caught", gem_exception_message(caught));
}

static void step_overflow_thread(gem_request *request, const char *text, long number)
{
    pthread_t thread;

    (void)request, (void)text, (void)number;
    pthread_create(&thread, NULL, overflow_thread, NULL);
    pthread_join(thread, NULL);
}

static bool rival_is_done;

/* Another session changes the count under the first few attempts. */
static void step_rival(gem_request *request, const char *text, long number)
{
    static long times;

    (void)text;
    rival_is_done = times++ == number;
    if (rival_is_done) {
        times = 0;
        return;
    }

    gem_session *own = gem_use(NULL);
    gem_session *rival = gem_login(gem_param_string(request, "home"));
    gem_transact(add_one, NULL);
    gem_logout(rival);
    gem_use(own);
}

STEP(step_last_gate, if (rival_is_done) wait_at(path_of(request, text)))

struct own_transaction {
    const char *home;
    const char *gate;
};

static void read_until_gate_opens(void *gate)
{
    add_line(gem_format("%s.ran", (const char *)gate));
    while (access(gate, F_OK) == 0 && usleep(1000) == 0)
        count();
}

static void transact_in_own_session(void *data)
{
    const struct own_transaction *own = data;
    gem_session *session = gem_login(own->home);

    gem_transact(read_until_gate_opens, (void *)own->gate);
    gem_logout(session);
}

static void step_action_transact(gem_request *request, const char *text, long number)
{
    struct own_transaction *own = gem_alloc(sizeof *own);

    (void)number;
    *own = (struct own_transaction){gem_param_string(request, "home"), path_of(request, text)};
    gem_after_commit(request, transact_in_own_session, own);
}

static void step_hoard(gem_request *request, const char *text, long number)
{
    gem_object *hoard = gem_new_dict();

    (void)request, (void)text;
    gem_set(gem_root(), "hoard", hoard);
    for (long i = 0; i < number; i++)
        gem_set(hoard, i, i);
}

static void step_read_hoard(gem_request *request, const char *text, long number)
{
    (void)request, (void)text;
    for (long i = 0; i < number; i++) {
        long key = i * 7919 % number;
        if (gem_get_int(gem_get_object(gem_root(), "hoard"), key) != key)
            gem_raise(GEM_ERROR, "the hoard is wrong at %ld", key);
    }
}

static const struct {
    const char *name;
    void (*take)(gem_request *request, const char *text, long number);
} steps[] = {{"bump", step_bump},
             {"note", step_note},
             {"gate", step_gate},
             {"busy-gate", step_busy_gate},
             {"catch-at-gate", step_catch_at_gate},
             {"sleep", step_sleep},
             {"lock", step_lock},
             {"lock-guarded", step_lock_guarded},
             {"action", step_action},
             {"action-gate", step_action_gate},
             {"action-fails", step_action_fails},
             {"action-transact", step_action_transact},
             {"raise", step_raise},
             {"signal", step_signal},
             {"refuse", step_refuse},
             {"transact", step_transact},
             {"alloc", step_alloc},
             {"objects", step_objects},
             {"keep", step_keep},
             {"drop", step_drop},
             {"count-kept", step_count_kept},
             {"count-kept-frugally", step_count_kept_frugally},
             {"recurse", step_recurse},
             {"overflow", step_overflow},
             {"overflow-thread", step_overflow_thread},
             {"abort", step_abort},
             {"loop", step_loop},
             {"spin", step_spin},
             {"large", step_large},
             {"rival", step_rival},
             {"last-gate", step_last_gate},
             {"hoard", step_hoard},
             {"read-hoard", step_read_hoard}};

static void take_steps(gem_request *request)
{
    char *list = gem_format("%s", gem_param_string(request, "steps"));

    for (char *text; (text = strsep(&list, ",")) != NULL;) {
        const char *name = strsep(&text, ":");
        size_t i = 0;
        while (strcmp(steps[i].name, name) != 0) {
            if (++i == sizeof steps / sizeof steps[0])
                gem_refuse(request, 400, "there is no step %s", name);
        }
        steps[i].take(request, text, text != NULL ? strtol(text, NULL, 10) : 0);
    }
    gem_reply_field(request, "pid", getpid());
}

static void show_count(gem_request *current)
{
    gem_reply_object(current, count());
}

static void create_count(gem_object *root)
{
    gem_set(root, "count", gem_new_object("Count"));
    gem_set(count(), "value", 0);
}

/* Its first turn has the library raise. */
static void take_turn(void *data)
{
    static bool misused;
    int level = gem_transaction_level();

    (void)data;
    if (!misused) {
        misused = true;
        printf("the level is %d\n", level);
        (void)gem_get_int(gem_root(), "count");
    }
    puts("the loop goes on");
    gem_pause(60000);
}

/* Its data is a name, which it prints; what it does depends on the name's last word. */
static gem_handling handle(const gem_exception *exception, void *data)
{
    const char *deed = strrchr(data, ' ') + 1;

    printf("<%s: %s>\n", gem_exception_class(exception), (const char *)data);
    if (strcmp(deed, "commits") == 0)
        gem_commit();
    return strcmp(deed, "passes") == 0 ? GEM_PASS : strcmp(deed, "unwinds") == 0 ? GEM_UNWIND : GEM_RESUME;
}

void gem_app_init(gem_app *app)
{
    const char *on_memory = gem_setting("on-memory", NULL);

    gem_migration(app, "create the count", create_count);
    gem_route(app, "GET", "/count", show_count);
    gem_route(app, "POST", "/do", take_steps);
    gem_route_timeout(gem_route(app, "POST", "/own", take_steps),
                      strtol(gem_setting("own-ms", "200"), NULL, 10));
    gem_service(app, "loop", take_turn, NULL);
    if (gem_setting("reentrant", NULL) != NULL)
        gem_set_reentrant(app);
    if (on_memory != NULL)
        gem_handle(app, NULL, GEM_ALMOST_OUT_OF_MEMORY, handle, (void *)on_memory);
    if (gem_setting("handlers", NULL) != NULL) {
        gem_handle(app, "site", GEM_WARNING, handle, "this server passes");
        gem_handle(app, NULL, GEM_WARNING, handle, "any server passes");
        gem_handle(app, "other", GEM_WARNING, handle, "the other unwinds");
        gem_handle(app, NULL, GEM_NOTIFICATION, handle, "the parent passes");
        gem_handle(app, NULL, GEM_HALT, handle, "it unwinds");
        gem_handle(app, NULL, "Quiet", handle, "it resumes");
    }
}
