/*
 * The application that the tests of web sessions and their guards steer. With the parameter `gate`, the path
 * of a file, a handler adds a line to GATE.ran and waits while GATE exists. With `then`, it ends badly.
 */
#include <gempool.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void add_line(void *path)
{
    FILE *file = fopen(path, "ae");

    if (file == NULL)
        gem_raise(GEM_ERROR, "cannot write %s", (const char *)path);
    fputs("ran\n", file);
    fclose(file);
}

static void steer(gem_request *request, void *data)
{
    const char *gate = gem_param(request, "gate");
    const char *ending = gem_param_string_or(request, "then", "");

    (void)data;
    if (gem_has_param(request, "seen"))
        add_line(gem_format("%s", gem_param(request, "seen")));
    gem_call_next(request);
    if (gem_has_param(request, "action"))
        gem_after_commit(request, add_line, gem_format("%s", gem_param(request, "action")));
    if (gate != NULL)
        add_line(gem_format("%s.ran", gate));
    while (gate != NULL && access(gate, F_OK) == 0)
        usleep(1000);
    if (strcmp(ending, "refuse") == 0)
        gem_refuse(request, 409, "refused");
    if (strcmp(ending, "raise") == 0)
        gem_raise(GEM_ERROR, "raised");
}

static void add_one(gem_request *request, gem_object *object)
{
    gem_set(object, "value", gem_get_int_or(object, "value", 0) + 1);
    gem_reply_field(request, "value", gem_get(object, "value"));
}

static void count_visit(gem_request *request)
{
    add_one(request, gem_web_session(request));
}

static void show_visits(gem_request *request)
{
    gem_object *session = gem_find_web_session(request);

    gem_reply_field(request, "value", session != NULL ? gem_get_int_or(session, "value", 0) : -1);
    gem_reply_field(request, "user", gem_web_session_user(request));
}

static void count(gem_request *request)
{
    add_one(request, gem_root());
}

static void show_count(gem_request *request)
{
    gem_reply_field(request, "value", gem_get_int_or(gem_root(), "value", 0));
}

/* The first writes only what the lock is not on, and the second reads that before it locks. */
static void count_under_lock(gem_request *request)
{
    gem_find_web_session(request);
    count(request);
}

static void show_count_under_lock(gem_request *request)
{
    show_count(request);
    if (gem_has_param(request, "early")) {
        add_line(gem_format("%s.ran", gem_param(request, "early")));
        while (access(gem_param(request, "early"), F_OK) == 0)
            usleep(1000);
    }
    gem_find_web_session(request);
}

static void count_nested(gem_request *request)
{
    gem_begin_nested();
    count_visit(request);
}

static void log_in(gem_request *request)
{
    gem_renew_web_session(request, gem_param(request, "user"));
    show_visits(request);
}

static void log_out(gem_request *request)
{
    gem_end_web_session(request);
    show_visits(request);
}

static void log_out_everywhere(gem_request *request)
{
    gem_find_web_session(request);
    gem_reply_field(request, "ended", gem_end_web_sessions_of(gem_param_string(request, "user")));
}

static void show_token(gem_request *request)
{
    gem_reply_text(request, gem_csrf_token(request));
}

static gem_value end_sessions(gem_value user, void *data)
{
    (void)data;
    return gem_int(gem_end_web_sessions_of(gem_as_string(user)));
}

static void report_ended(gem_request *request, gem_object *task)
{
    show_visits(request);
    gem_reply_field(request, "ended", gem_task_result(task));
}

static void log_out_by_task(gem_request *request)
{
    count_visit(request);
    gem_await_task(request, gem_submit("end sessions", gem_param_string(request, "user")), 60000,
                   report_ended);
}

static void end_badly(gem_request *request, gem_object *task)
{
    (void)task;
    if (gem_has_param(request, "refuse"))
        gem_refuse(request, 409, "refused");
    gem_raise(GEM_ERROR, "raised");
}

static void log_in_and_wait(gem_request *request)
{
    log_in(request);
    gem_await_task(request, gem_submit("end sessions", "nobody"), 60000, end_badly);
}

static void count_for_caches(gem_request *request)
{
    gem_reply_header(request, "Cache-Control", "max-age=60");
    count_visit(request);
}

/* Knows its clients by credentials of its own. */
static void count_for_account(gem_request *request)
{
    const char *account = gem_request_header(request, "X-Api-Key");

    count(request);
    gem_reply_field(request, "account", account != NULL ? account : gem_cookie(request, "account"));
}

static void require_key(gem_request *request, void *data)
{
    const char *key = gem_request_header(request, "X-Who");
    const char *revoked = gem_get_string_or(gem_root(), "revoked", "");

    (void)data;
    gem_request_header(request, "X-Request-Id");
    gem_request_header(request, "traceparent");
    if (key == NULL)
        gem_refuse(request, 401, "who are you?");
    if (strcmp(key, revoked) == 0) {
        gem_reply_status(request, 403);
        return;
    }
    count(request);
    if (!gem_has_param(request, "alone"))
        gem_call_next(request);
}

static void revoke_key(gem_request *request)
{
    gem_set(gem_root(), "revoked", gem_param_string(request, "who"));
}

static void set_password(gem_request *request)
{
    count(request);
    gem_set(gem_root(), "hash", gem_hash_password(gem_param_string(request, "password")));
    gem_reply_field(request, "hash", gem_get(gem_root(), "hash"));
}

static void check_password(gem_request *request)
{
    const char *hash = gem_param_string_or(request, "hash", gem_get_string_or(gem_root(), "hash", NULL));
    bool right = gem_verify_password(hash, gem_param_string(request, "password"));

    gem_reply_field(request, "right", gem_bool(right));
}

/* The manual's login. Only ann has an account. */
static void enter(gem_request *request)
{
    bool exists = strcmp(gem_param_string_or(request, "name", ""), "ann") == 0;

    if (!gem_verify_password(exists ? gem_get_string(gem_root(), "hash") : NULL,
                             gem_param_string(request, "password")))
        gem_refuse(request, 403, "wrong name or password");
}

/* It looks among the members, who do not exist, and then tries the administrator's hash. */
static void enter_as_either(gem_request *request)
{
    const char *password = gem_param_string(request, "password");

    if (!gem_verify_password(NULL, password) &&
        !gem_verify_password(gem_get_string(gem_root(), "hash"), password))
        gem_refuse(request, 403, "wrong password");
}

static void check_made_up_passwords(gem_request *request)
{
    /* The cheapest costs that Argon2 allows. */
    for (int64_t i = gem_param_int(request, "count"); i > 0; i--)
        gem_verify_password("$argon2id$v=19$m=8,t=1,p=1$c2FsdHNhbHQ$aGFzaGhhc2hoYXNoaGFzaA",
                            gem_random_token());
    gem_reply_text(request, "done");
}

static void trace(gem_request *request, void *name)
{
    gem_value before = gem_local(request, "trace");

    gem_set_local(request, "trace",
                  gem_format("%s%s>", before.type == GEM_NIL ? "" : before.string, (char *)name));
    gem_call_next(request);
    gem_reply_header(request, "X-Left", name);
}

static void show_trace(gem_request *request)
{
    gem_reply_text(request, gem_format("%s%s", gem_as_string(gem_local(request, "trace")),
                                       (const char *)gem_request_route_data(request)));
}

static void require_login(gem_request *request, void *data)
{
    (void)data;
    if (gem_web_session_user(request) == NULL)
        gem_redirect(request, "/login");
    else
        gem_call_next(request);
}

static void call_twice(gem_request *request, void *data)
{
    (void)data;
    gem_call_next(request);
    gem_call_next(request);
}

/* As the kernel does to a process that takes too much memory. */
static void get_killed(gem_request *request)
{
    (void)request;
    raise(SIGKILL);
}

static void call_next(void *request)
{
    gem_call_next(request);
}

/* It counts before and after, sets a header first, and has a page of its own for errors. */
static void apologise(gem_request *request, void *data)
{
    (void)data;
    gem_set(gem_root(), "value", gem_get_int_or(gem_root(), "value", 0) + 1);
    gem_reply_header(request, "X-Before", "kept");
    gem_reply_field(request, "before", 1);
    if (gem_has_param(request, "open"))
        gem_find_web_session(request);

    const gem_exception *failure = gem_has_param(request, "protect") ? gem_protect(call_next, request)
                                                                     : gem_guard(call_next, NULL, request);
    if (failure != NULL && gem_has_param(request, "again"))
        gem_raise(GEM_ERROR, "%s", gem_exception_message(failure));
    gem_reply_field(request, "sorry", gem_bool(failure != NULL));
    count(request);
}

/* It changes all that a handler can. */
static void do_everything(gem_request *request)
{
    gem_set(gem_root(), "value", gem_get_int(gem_root(), "value") + 100);
    gem_renew_web_session(request, "mallory");
    gem_reply_status(request, 201);
    gem_reply_header(request, "X-Half", "done");
    gem_reply_header_always(request, "X-Always", "kept");
    gem_reply_field(request, "level", gem_transaction_level());
    gem_after_commit(request, add_line, gem_format("%s", gem_param_string(request, "own")));
    if (gem_has_param(request, "wait"))
        gem_await_task(request, gem_submit("end sessions", "nobody"), 60000, end_badly);
    gem_begin_nested();
    gem_set(gem_root(), "value", gem_get_int(gem_root(), "value") + 1000);
    if (gem_has_param(request, "fail"))
        gem_raise(GEM_ERROR, "half done");
}

static void count_unless_down(gem_request *request)
{
    if (access(gem_param_string(request, "down"), F_OK) == 0)
        gem_raise(GEM_ERROR, "down");
    gem_set(gem_root(), "value", gem_get_int(gem_root(), "value") + 100);
}

static void fail_afterwards(gem_request *request, void *data)
{
    (void)data;
    gem_call_next(request);
    if (gem_has_param(request, "late"))
        gem_raise(GEM_ERROR, "half done");
}

static void create_hash(gem_object *root)
{
    gem_set(root, "hash", gem_hash_password(gem_setting("password", "")));
}

static gem_endpoint *route_trace(gem_app *app, const char *pattern, char *name)
{
    gem_endpoint *route = gem_route(app, "GET", pattern, show_trace);

    gem_route_data(route, name);
    return route;
}

void gem_app_init(gem_app *app)
{
    if (gem_setting("password", NULL) != NULL)
        gem_migration(app, "create a hash", create_hash);
    gem_add_middleware(app, gem_setting("steered", "/"), steer, NULL);
    gem_route(app, "POST", "/visits", count_visit);
    gem_route(app, "PUT", "/visits", count_visit);
    gem_route(app, "GET", "/visits", show_visits);
    gem_route_csrf_exempt(gem_route(app, "POST", "/exempt", count_visit));
    gem_route(app, "POST", "/count", count);
    gem_route(app, "PUT", "/count", count);
    gem_route(app, "GET", "/fatal", get_killed);
    gem_route(app, "GET", "/count", show_count);
    gem_route(app, "POST", "/locked", count_under_lock);
    gem_route(app, "GET", "/locked", show_count_under_lock);
    gem_route(app, "POST", "/nested", count_nested);
    gem_route(app, "POST", "/login", log_in);
    gem_route(app, "POST", "/logout", log_out);
    gem_route(app, "POST", "/everywhere", log_out_everywhere);
    gem_task_kind(app, "end sessions", end_sessions, NULL);
    gem_route(app, "POST", "/by-task", log_out_by_task);
    gem_route(app, "POST", "/login-and-wait", log_in_and_wait);
    gem_route(app, "GET", "/cached", count_for_caches);
    gem_route(app, "POST", "/account", count_for_account);
    gem_route_middleware(gem_route(app, "POST", "/private", count), require_key, NULL);
    gem_route(app, "POST", "/revoke", revoke_key);
    gem_route(app, "GET", "/token", show_token);
    gem_route(app, "POST", "/password", set_password);
    gem_route(app, "POST", "/check", check_password);
    gem_route(app, "POST", "/enter", enter);
    gem_route(app, "POST", "/either", enter_as_either);
    gem_route(app, "POST", "/made-up", check_made_up_passwords);

    gem_add_middleware(app, "/caught", apologise, NULL);
    gem_route(app, "PUT", "/caught", count_unless_down);
    gem_route_middleware(gem_route(app, "POST", "/caught", do_everything), fail_afterwards, NULL);

    gem_add_middleware(app, "/trace", trace, "outer");
    gem_add_middleware(app, "/trace/members/", require_login, NULL);
    gem_route_middleware(route_trace(app, "/trace/one", "one"), trace, "inner");
    route_trace(app, "/trace/*rest", "any");

    gem_endpoint *twice = route_trace(app, "/trace/twice", "twice");
    gem_route_middleware(twice, call_twice, NULL);
    gem_route_middleware(twice, require_login, NULL);
}
