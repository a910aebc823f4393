/*
 * What each kind of mistake costs. POST /fault/KIND adds one to a count and then misbehaves; GET /count shows
 * whether that was kept, and `gempool log` what it left behind.
 */
#include <gempool.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define FUMBLED "Fumbled"

static void behave(void)
{
}

static void warn(void)
{
    gem_signal(GEM_WARNING, "this is only a warning");
}

static void halt(void)
{
    gem_signal(GEM_HALT, "saving the stack, to see how the request got here");
}

static void breakpoint(void)
{
    gem_signal(GEM_BREAKPOINT, "passing a breakpoint");
}

static void fail(void)
{
    gem_raise(GEM_ERROR, "this request was asked to fail");
}

static void fail_for_fumbler(void)
{
    gem_raise(FUMBLED, "this error has a handler of its own");
}

static gem_handling fumble(const gem_exception *exception, void *data)
{
    (void)data;
    gem_raise(GEM_ERROR, "the handler of %s failed too", gem_exception_class(exception));
}

/* Depth is checked in gempool's calls. Recursion that makes none ends as a crash. */
static int64_t measure(gem_object *node) /* NOLINT(misc-no-recursion) */
{
    gem_object *next = gem_get_object(node, "next");
    int64_t rest = next == NULL ? 0 : measure(next);

    return rest + gem_get_int(node, "weight");
}

static void overflow_stack(void)
{
    gem_object *ring = gem_new_object("Node");

    gem_set(ring, "next", ring);
    gem_set(ring, "weight", 1);
    gem_set(ring, "total", measure(ring));
}

static void fill_memory(void)
{
    for (;;)
        gem_alloc(64 << 10);
}

static void crash(void)
{
    volatile char *forbidden = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    *forbidden = 1;
}

static void hang(void)
{
    for (;;)
        pause();
}

static const struct {
    const char *name;
    void (*provoke)(void);
} kinds[] = {{"none", behave},
             {"warning", warn},
             {"halt", halt},
             {"breakpoint", breakpoint},
             {"error", fail},
             {"handler-error", fail_for_fumbler},
             {"stack", overflow_stack},
             {"memory", fill_memory},
             {"segv", crash},
             {"hang", hang}};

static void show_count(gem_request *request)
{
    gem_reply_object(request, gem_get_object(gem_request_root(request), "faults"));
}

static void misbehave(gem_request *request)
{
    gem_object *count = gem_get_object(gem_request_root(request), "faults");
    const char *name = gem_param_string(request, "kind");

    gem_set(count, "value", gem_get_int(count, "value") + 1);
    for (size_t i = 0; i < sizeof kinds / sizeof kinds[0]; i++) {
        if (strcmp(kinds[i].name, name) == 0) {
            kinds[i].provoke();
            show_count(request);
            return;
        }
    }
    gem_refuse(request, 404, "no such kind of fault");
}

static void create_count(gem_object *root)
{
    gem_object *count = gem_new_object("Count");

    gem_set(count, "value", 0);
    gem_set(root, "faults", count);
}

void gem_app_init(gem_app *app)
{
    gem_migration(app, "create the count", create_count);
    gem_handle(app, NULL, FUMBLED, fumble, NULL);
    gem_route(app, "GET", "/count", show_count);
    gem_route(app, "POST", "/fault/:kind", misbehave);
}
