/*
 * The kinds of chores.c that are quick enough to run in series. Each task adds one to the root's "count" and
 * to the counter "sum", and its result is the count. Its argument names what else it does.
 */
#include <fcntl.h>
#include <gempool.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "tests/tasks/chores.h"

/* Whether no gem has asked before. */
static bool is_first(const char *name)
{
    const char *path = gem_format("%s/%s.first", gem_setting("folder", NULL), name);
    int fd = open(path, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0600);

    return fd >= 0 && close(fd) == 0;
}

static void lose_a_conflict(void)
{
    bump("contested");
    if (!is_first("conflict"))
        return;

    gem_session *own = gem_use(NULL);
    gem_session *rival = gem_login(gem_setting("home", ""));
    bump("contested");
    gem_commit();
    gem_logout(rival);
    gem_use(own);
}

static void misbehave(const char *deed)
{
    int64_t attempt = gem_task_attempts(gem_current_task());

    if (strcmp(deed, "die") == 0 || (strcmp(deed, "die, then raise") == 0 && attempt == 1)) {
        add_line("deaths", "");
        raise(SIGKILL);
    }
    if (strcmp(deed, "raise") == 0 || (strcmp(deed, "die, then raise") == 0 && attempt == 2))
        gem_raise("Flaky", "asked to");
    if (strcmp(deed, "gate") == 0 && is_first("gate"))
        pass_gate("gate");
    if (strcmp(deed, "conflict") == 0)
        lose_a_conflict();
    while (strcmp(deed, "dawdle") == 0 && !gem_timed_out())
        usleep(2000);
}

static void use_transaction(const char *deed)
{
    if (strcmp(deed, "commit") == 0) {
        bump("early");
        gem_commit();
    } else if (strcmp(deed, "abort") == 0) {
        bump("count");
        gem_abort();
    } else if (strcmp(deed, "continue") == 0) {
        gem_continue();
    } else if (strcmp(deed, "timestamp") == 0) {
        gem_timestamp();
    } else if (strcmp(deed, "lock") == 0) {
        gem_lock_wait(gem_get_object(gem_root(), "sum"), GEM_WRITE_LOCK, 30000);
    } else if (strcmp(deed, "append") == 0) {
        gem_add(gem_get_object(gem_root(), "queue"), 1);
    } else if (strcmp(deed, "take") == 0) {
        gem_as_int(gem_queue_take(gem_get_object(gem_root(), "queue")));
    }
}

static gem_value count_quickly(gem_value argument, void *data)
{
    const char *deed = gem_as_string(argument);

    (void)data;
    misbehave(deed);
    use_transaction(deed);
    if (gem_has(gem_current_task(), "series"))
        bump("in series");

    gem_object *sum = gem_get_object(gem_root(), "sum");
    gem_counter_add(sum, 1);
    if (gem_counter_value(sum) != bump("count"))
        gem_raise(GEM_ERROR, "the counter and the count differ");
    return gem_get(gem_root(), "count");
}

static bool veto_when_asked(void *data)
{
    gem_object *task = gem_current_task();

    (void)data;
    return task == NULL || !gem_equal(gem_task_argument(task), gem_string("veto"));
}

/* Only with the setting app.home, which names the home for a second session. */
void declare_quick_tasks(gem_app *app)
{
    if (gem_setting("home", NULL) == NULL)
        return;
    gem_task_kind(app, "quick", count_quickly, NULL, .attempts = 2, .backoff_ms = 1);
    gem_task_kind(app, "quick once", count_quickly, NULL, .attempts = 1);
    gem_task_kind(app, "quick often", count_quickly, NULL, .attempts = 1000, .backoff_ms = 1);
    gem_task_kind(app, "quick timed", count_quickly, NULL, .attempts = 1, .timeout_ms = 2000);
    gem_add_commit_hook(veto_when_asked, NULL);
}
