/*
 * Tasks of every sort: quick, slow, waiting on HTTP, and wrong in each way that a task can be.
 *
 *     gempool register worker --app tasks.so --resources a --set app.page-url=URL --set app.time-url=URL
 *     gempool start worker
 *     gempool serve tasks.so
 *     curl -X POST 'http://127.0.0.1:8080/tasks/simple?wait=5'
 *
 * POST /tasks/KIND submits one, and with wait=SECONDS answers once it has ended. GET /tasks/ID shows one.
 */
#include <gempool.h>
#include <jansson.h>
#include <unistd.h>

#define FUMBLED "Fumbled"

enum {
    BODY_LIMIT = 64 << 10,
    BLOCK_SIZE = 64 << 10,
    LONGEST_WAIT_S = 20
};

static gem_value simple(gem_value argument, void *data)
{
    gem_object *tally = gem_get_object(gem_root(), "tally");

    (void)argument, (void)data;
    gem_set(tally, "value", gem_get_int(tally, "value") + 1);
    return gem_get(tally, "value");
}

static gem_value fast(gem_value argument, void *data)
{
    (void)data;
    return argument;
}

static gem_value status(gem_value argument, void *data)
{
    gem_object *report = gem_new_object("Status");

    (void)argument, (void)data;
    gem_set(report, "pid", getpid());
    gem_set(report, "queued", gem_size(gem_list_tasks(NULL, "simple", GEM_TASK_QUEUED)));
    gem_set(report, "done", gem_size(gem_list_tasks(NULL, "simple", GEM_TASK_DONE)));
    return gem_reference(report);
}

/* A warning, a halt or a breakpoint is logged with its stack, and the task goes on. */
static gem_value signal_and_go_on(gem_value argument, void *class_name)
{
    (void)argument;
    gem_signal(class_name, "a task passed this way");
    return gem_string("resumed");
}

static gem_value fail(gem_value argument, void *class_name)
{
    (void)argument;
    gem_raise(class_name, "this task was asked to fail");
}

static gem_handling fumble(const gem_exception *exception, void *data)
{
    (void)data;
    gem_raise(GEM_ERROR, "the handler of %s failed too", gem_exception_class(exception));
}

static int64_t measure(gem_object *node) /* NOLINT(misc-no-recursion) */
{
    gem_object *next = gem_get_object(node, "next");

    return next == NULL ? 0 : measure(next) + gem_size(node);
}

static gem_value overflow_stack(gem_value argument, void *data)
{
    gem_object *ring = gem_new_object("Node");

    (void)argument, (void)data;
    gem_set(ring, "next", ring);
    return gem_int(measure(ring));
}

static gem_value fill_with_temporaries(gem_value argument, void *data)
{
    (void)data;
    while (gem_space_used() < (size_t)gem_get_option(GEM_OPTION_SPACE_SIZE))
        gem_alloc(BLOCK_SIZE);
    return argument;
}

/* What is stored so far is the task's progress, so an attempt after a crash takes it up from there. */
static void store_blocks(void *data)
{
    static const char block[BLOCK_SIZE];
    gem_object *blocks = data;

    while (gem_size(blocks) * BLOCK_SIZE < 2 * gem_get_option(GEM_OPTION_SPACE_SIZE))
        gem_add(blocks, gem_bytes(block, sizeof block));
}

static gem_handling commit_and_go_on(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_ALMOST_OUT_OF_MEMORY) && gem_commit() ? GEM_RESUME : GEM_PASS;
}

/* It stores twice what temporary object space holds, and then drops it for the collector. */
static gem_value fill_with_persistent(gem_value argument, void *data)
{
    gem_object *all = gem_get_object(gem_root(), "blocks");
    const char *id = gem_task_id(gem_current_task());

    (void)argument, (void)data;
    if (!gem_has(all, id))
        gem_set(all, id, gem_new_array());

    gem_object *blocks = gem_get_object(all, id);
    gem_guard(store_blocks, commit_and_go_on, blocks);
    gem_remove(all, id);
    return gem_int(gem_size(blocks) * BLOCK_SIZE);
}

/* The forked step of both HTTP tasks. Many wait here at once, and none holds a transaction open. */
static gem_value fetch(gem_value argument, void *setting)
{
    const char *url = gem_setting(setting, NULL);
    const char *key = gem_task_id(gem_current_task());

    (void)argument;
    if (url == NULL)
        gem_raise(GEM_ERROR, "the setting app.%s is missing", (const char *)setting);
    return gem_http_text(
        gem_http_ok(gem_http(url, .headers = GEM_LIST("Idempotency-Key", key), .body_limit = BODY_LIMIT)));
}

/* The service at app.time-url answers {"datetime":"2030-06-01T13:00:00+01:00"}. */
static gem_value note_time(gem_value body, void *data)
{
    char time[64];
    json_t *answer = json_loadb(body.string, body.size, 0, NULL);
    const char *found = json_string_value(json_object_get(answer, "datetime"));
    bool fits = found != NULL && (size_t)snprintf(time, sizeof time, "%s", found) < sizeof time;

    (void)data;
    json_decref(answer);
    if (!fits)
        gem_raise(GEM_HTTP_ERROR, "the answer has no datetime");
    gem_set(gem_root(), "time in London", time);
    return gem_get(gem_root(), "time in London");
}

static void describe(gem_request *request, gem_object *task)
{
    static const char *const states[] = {"queued", "running", "done", "failed"};

    gem_reply_field(request, "id", gem_task_id(task));
    gem_reply_field(request, "state", states[gem_task_state_of(task)]);
    gem_reply_field(request, "attempts", gem_task_attempts(task));
    gem_reply_field(request, "result", gem_task_result(task));
    gem_reply_field(request, "error", gem_task_error(task));
}

static void submit_kind(void *data)
{
    gem_request *request = data;
    gem_object *task = gem_submit(gem_param(request, "kind"), gem_param(request, "argument"));
    int64_t wait_s = gem_param_int_or(request, "wait", 0);

    if (wait_s < 0 || wait_s > LONGEST_WAIT_S)
        gem_refuse(request, 422, "wait must be from 0 to %d", LONGEST_WAIT_S);
    describe(request, task);
    gem_reply_status(request, 202);
    if (wait_s > 0)
        gem_await_task(request, task, wait_s * 1000, describe);
}

static gem_handling refuse_unknown_kind(const gem_exception *exception, void *request)
{
    if (gem_exception_is(exception, GEM_USAGE_ERROR))
        gem_refuse(request, 404, "no such kind of task");
    return GEM_PASS;
}

static void submit(gem_request *request)
{
    gem_guard(submit_kind, refuse_unknown_kind, request);
}

static void show(gem_request *request)
{
    gem_object *task = gem_find_task(NULL, gem_param(request, "id"));

    if (task == NULL)
        gem_refuse(request, 404, "no such task");
    describe(request, task);
}

static bool start_new_tally(void *data)
{
    (void)data;
    gem_set(gem_get_object(gem_root(), "tally"), "value", 0);
    return true;
}

static void create_objects(gem_object *root)
{
    gem_set(root, "tally", gem_new_object("Tally"));
    gem_set(root, "blocks", gem_new_dict());
    start_new_tally(NULL);
}

void gem_app_init(gem_app *app)
{
    gem_migration(app, "create the tally", create_objects);
    gem_periodic(app, "start a new tally", (int64_t)24 * 3600 * 1000, start_new_tally, NULL);
    gem_handle(app, NULL, FUMBLED, fumble, NULL);

    gem_task_kind(app, "simple", simple, NULL);
    gem_task_kind(app, "fast", fast, NULL);
    gem_task_kind(app, "status", status, NULL);
    gem_task_kind(app, "http", NULL, "page-url", .forked = fetch);
    gem_task_kind(app, "time-in-london", note_time, "time-url", .forked = fetch);
    gem_task_kind(app, "warning", signal_and_go_on, GEM_WARNING);
    gem_task_kind(app, "halt", signal_and_go_on, GEM_HALT);
    gem_task_kind(app, "breakpoint", signal_and_go_on, GEM_BREAKPOINT);
    gem_task_kind(app, "error", fail, GEM_ERROR, .attempts = 2, .backoff_ms = 100);
    gem_task_kind(app, "internal-server-error", fail, FUMBLED, .attempts = 1);
    gem_task_kind(app, "stack-overflow", overflow_stack, NULL, .attempts = 1);
    gem_task_kind(app, "out-of-memory-temp", fill_with_temporaries, NULL, .attempts = 1);
    gem_task_kind(app, "out-of-memory-persistent", fill_with_persistent, NULL);

    gem_route(app, "POST", "/tasks/:kind", submit);
    gem_route(app, "GET", "/tasks/:id", show);
}
