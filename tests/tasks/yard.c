/* Starts chores.c's servers, and looks at what they have done. */
#include "tests/tasks/yard.h"

#include <signal.h>

#define MODULE "tests/tasks/.libs/chores.so"

enum {
    PATIENCE_MS = 40000
};

void yard_register(const char *name, const char *resources, const char *const *settings)
{
    GEMPOOL_OK(test_repository(), "register", name, "--app", test_built(MODULE), "--resources", resources,
               "--set", "maintenance=no", "--set", test_format("app.folder=%s", test_folder()));
    for (; settings != NULL && *settings != NULL; settings++)
        GEMPOOL_OK(test_repository(), "register", name, "--set", *settings);
}

void yard_start(const char *resources, const char *const *settings)
{
    yard_register("work", resources, settings);
    GEMPOOL_OK(test_repository(), "start", "work");
    test_login(GEM_SERIALIZABLE);
}

struct http_client *yard_serve(void)
{
    test_home_serve(test_repository(), "web", test_built(MODULE), 2,
                    SETTINGS(test_format("app.folder=%s", test_folder())));
    return http_client_new(test_repository()->http_port);
}

pid_t yard_pid(const char *label)
{
    return test_home_pid(test_repository(), label);
}

char *yard_log(const char *label)
{
    return test_read_file(test_format("%s/log/%s.log", test_repository()->path, label));
}

void yard_kill(const char *label)
{
    pid_t pid = yard_pid(label);

    ck_assert_int_gt(pid, 0);
    ck_assert_int_eq(kill(pid, SIGKILL), 0);
    WAIT_UNTIL(yard_pid(label) != pid && yard_pid(label) != 0);
}

int64_t yard_number(const char *name)
{
    gem_abort();
    return gem_get_int_or(gem_root(), name, 0);
}

int64_t yard_listed(const char *kind, gem_task_state state)
{
    gem_abort();
    return gem_size(gem_list_tasks(CHORES, kind, state));
}

gem_task_state yard_state(gem_object *task)
{
    gem_abort();
    return gem_task_state_of(task);
}

gem_wait_outcome yard_wait(gem_object *task)
{
    return gem_wait_for_tasks(&task, 1, PATIENCE_MS);
}
