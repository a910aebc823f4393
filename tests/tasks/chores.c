/*
 * The application that the tests of tasks steer. Work that "passes a gate" adds a line to the file GATE.ran
 * in the folder app.folder, and then waits while the file GATE exists. Lastly it adds one to
 * GATE.passed.
 */
#include <gempool.h>
#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "tests/tasks/chores.h"

void add_line(const char *name, const char *line)
{
    FILE *file = fopen(gem_format("%s/%s", gem_setting("folder", NULL), name), "ae");

    if (file == NULL)
        gem_raise(GEM_ERROR, "cannot write %s", name);
    fprintf(file, "%s\n", line);
    fclose(file);
}

void pass_gate(const char *gate)
{
    const char *path = gem_format("%s/%s", gem_setting("folder", NULL), gate);

    add_line(gem_format("%s.ran", gate), gem_format("%d", (int)getpid()));
    while (access(path, F_OK) == 0)
        usleep(2000);
    add_line(gem_format("%s.passed", gate), "");
}

int64_t bump(const char *name)
{
    int64_t value = gem_get_int_or(gem_root(), name, 0) + 1;

    gem_set(gem_root(), name, value);
    return value;
}

static void bump_named(void *name)
{
    bump(name);
}

static gem_value count(gem_value input, void *data)
{
    (void)input, (void)data;
    return gem_int(bump("count"));
}

static gem_value wait_at_gate(gem_value gate, void *data)
{
    (void)data;
    pass_gate(gem_as_string(gate));
    return gate;
}

static gem_value count_at_gate(gem_value gate, void *data)
{
    gem_value result = count(gate, data);

    wait_at_gate(gate, data);
    return result;
}

static gem_value transact_after_gate(gem_value gate, void *data)
{
    wait_at_gate(gate, data);
    gem_transact(bump_named, "transactions");
    return gate;
}

/* None goes on until all have come, and then each waits its second. */
static gem_value meet(gem_value input, void *data)
{
    static atomic_int present;

    (void)data;
    for (present++; present < MEETING_SIZE && gem_pause(20);) {
    }
    gem_pause(1000);
    gem_transact(bump_named, "transactions");
    return input;
}

static gem_value fail_at_first(gem_value failures, void *data)
{
    gem_object *task = gem_current_task();
    gem_value result = count(failures, data);

    add_line("attempts", gem_format("%s %" PRId64, gem_task_id(task), clock_wall_ms()));
    if (gem_task_attempts(task) <= gem_as_int(failures))
        gem_raise("Flaky", "attempt %" PRId64 " failed \xff", gem_task_attempts(task));
    return result;
}

/* It misbehaves as the forked step's result says, for as long as the file "broken" exists. */
static gem_value keep_receipt(gem_value receipt, void *data)
{
    bool broken = access(gem_format("%s/broken", gem_setting("folder", NULL)), F_OK) == 0;

    add_line("handled", "");
    if (broken && gem_equal(receipt, gem_string("die")))
        raise(SIGKILL);
    if (broken)
        gem_raise(GEM_ERROR, "a bug after the charge");
    count(receipt, data);
    return receipt.type == GEM_BYTES ? gem_int((int64_t)receipt.size) : receipt;
}

static gem_value charge(gem_value how, void *data)
{
    const size_t large = (size_t)2 * GEM_TASK_VALUE_LIMIT;

    (void)data;
    pass_gate("charge");
    while (gem_equal(how, gem_string("late")) && !gem_timed_out())
        usleep(2000);
    if (gem_equal(how, gem_string("large")))
        return gem_bytes(gem_alloc(large), large);
    return gem_equal(how, gem_string("unstorable")) ? gem_string("\xff") : how;
}

static void bump_at_gate(void *gate)
{
    bump("transactions");
    pass_gate(gate);
}

static gem_value charge_and_transact(gem_value how, void *data)
{
    charge(how, data);
    gem_transact(bump_at_gate, "gate");
    return how;
}

static gem_value book_next_run(gem_value input, void *data)
{
    (void)data;
    gem_submit("nightly", input, .id = gem_task_id(gem_current_task()));
    return input;
}

static gem_value poison(gem_value gate, void *data)
{
    wait_at_gate(gate, data);
    raise(SIGKILL);
    return gate;
}

/* Its first attempt can only end with its gem. */
static gem_value stand_by(gem_value input, void *data)
{
    (void)data;
    add_line("standing", "");
    while (gem_task_attempts(gem_current_task()) == 1 && gem_pause(1000)) {
    }
    gem_pause(100);
    return input;
}

static gem_value dawdle(gem_value input, void *data)
{
    count(input, data);
    add_line("dawdling", "");
    while (!gem_timed_out())
        usleep(2000);
    usleep(50000);
    return input;
}

/* After the gate it needs the stone: for a lock, for a value too large to be cached, or only to commit. */
static gem_value ask_stone(gem_value need, void *data)
{
    gem_value result = count(need, data);

    pass_gate("gate");
    if (gem_equal(need, gem_string("lock")))
        gem_lock_wait(gem_root(), GEM_WRITE_LOCK, 3600000);
    if (gem_equal(need, gem_string("miss")))
        gem_get(gem_root(), "large");
    return result;
}

static gem_value never_return(gem_value input, void *data)
{
    (void)data;
    while (input.type != GEM_NIL)
        pause();
    return input;
}

static gem_value tell_time(gem_value input, void *data)
{
    (void)input, (void)data;
    return gem_int(clock_wall_ms());
}

static gem_value tell_pid(gem_value input, void *data)
{
    (void)input, (void)data;
    return gem_int(getpid());
}

/* It can only win by locking. */
static gem_value count_slowly(gem_value input, void *data)
{
    gem_object *hot = gem_as_object(input);

    (void)data;
    gem_set(hot, "value", gem_get_int(hot, "value") + 1);
    usleep(50000);
    return input;
}

static gem_value add_up_slowly(gem_value boxes, void *data)
{
    int64_t sum = 0;

    (void)data;
    for (gem_cursor *each = gem_scan(gem_as_object(boxes)); gem_next(each);)
        sum += gem_get_int(gem_as_object(gem_cursor_value(each)), "value");
    usleep(50000);
    return gem_int(sum);
}

static gem_value restart_server(gem_value name, void *data)
{
    (void)data;
    gem_restart_server(NULL, gem_as_string(name), NULL);
    return name;
}

static void show_result(gem_request *request, gem_object *task)
{
    gem_reply_field(request, "result", gem_task_result(task));
    gem_reply_field(request, "error", gem_task_error(task));
    gem_reply_field(request, "sequels", bump("sequels"));
    if (gem_has_param(request, "sequel-gate"))
        pass_gate(gem_param_string_or(request, "sequel-gate", ""));
    if (gem_has_param(request, "sequel-crashes"))
        abort();
    if (gem_has_param(request, "sequel-raises"))
        gem_raise(GEM_ERROR, "asked to");
}

static void submit(gem_request *request)
{
    const char *ending = gem_param_string_or(request, "then", "");
    gem_object *task = gem_submit(gem_param(request, "kind"), gem_param(request, "gate"));

    bump("submitted");
    gem_reply_status(request, 202);
    if (strcmp(ending, "raise") == 0)
        gem_raise(GEM_ERROR, "asked to");
    if (strcmp(ending, "refuse") == 0)
        gem_refuse(request, 409, "asked to");
    if (gem_has_param(request, "wait"))
        gem_await_task(request, task, gem_param_int(request, "wait"), show_result);
}

static void fork_in_request(gem_request *request)
{
    (void)request;
    gem_fork(bump_named, "forks");
}

static bool tick(void *name)
{
    bump(name);
    return true;
}

static bool tick_in_threes(void *name)
{
    if (bump(name) % 3 != 0)
        return false;
    bump("threes");
    return true;
}

static bool misbehave(void *data)
{
    const char *how = data;

    bump("misdeeds");
    pass_gate("misdeed");
    if (strcmp(how, "raise") == 0)
        gem_raise(GEM_ERROR, "this job always fails");
    if (strcmp(how, "die") == 0)
        raise(SIGKILL);
    return true;
}

static void forked_work(void *data)
{
    pass_gate("fork");
    gem_transact(bump_named, "forks");
    gem_raise(GEM_ERROR, "%s", (const char *)data);
}

/* Its first turn fails, its second forks all that it may, and the rest wait for ever. */
static void serve(void *data)
{
    static int turns;

    (void)data;
    if (++turns == 1) {
        gem_begin();
        bump("lost");
        gem_raise(GEM_ERROR, "the first turn fails");
    }
    while (turns == 2 && gem_fork(forked_work, "forked work fails")) {
    }
    gem_transact(bump_named, "turns");
    if (turns > 2)
        gem_dispatch_events(-1);
}

/* It writes outside a transaction, and every second turn then begins one. */
static void forget_to_commit(void *data)
{
    static int turns;

    (void)data;
    bump("lost");
    if (++turns % 2 == 0)
        gem_transact(bump_named, "turns");
}

static void wait_for_late_task(void *data)
{
    (void)data;
    gem_begin();

    gem_object *task = gem_submit("count", 0, .delay_ms = 3600000);
    if (gem_wait_for_tasks(&task, 1, 3600000) == GEM_WAIT_TIMED_OUT)
        add_line("gave up", "");
}

static bool wait_in_job(void *data)
{
    wait_for_late_task(data);
    return true;
}

static bool veto_when_told(void *data)
{
    (void)data;
    return gem_get_int_or(gem_root(), "count", 0) != VETOED_COUNT;
}

static void create_items(gem_object *root)
{
    gem_object *items = gem_new_array();

    for (int i = 0; i < ITEM_COUNT; i++) {
        gem_add(items, gem_new_object("Item"));
        gem_add(items, gem_new_object("Other"));
    }
    gem_set(root, "items", items);
}

static bool upgrade_some(gem_object *root, gem_object *progress)
{
    uint64_t last = (uint64_t)gem_get_int_or(progress, "last", 0);

    (void)root;
    for (int i = 0; i < ITEMS_A_STEP; i++) {
        gem_object *item = gem_next_instance("Item", last);
        if (item == NULL)
            return true;
        gem_set(item, "upgrades", gem_get_int_or(item, "upgrades", 0) + 1);
        last = gem_id(item);
    }
    gem_set(progress, "last", last);
    pass_gate(bump("steps") == 3 ? "third-step" : "step");
    return false;
}

static void declare_tasks(gem_app *app)
{
    gem_task_kind(app, "count", count, NULL);
    gem_task_kind(app, "gated", count_at_gate, NULL, .backoff_ms = 1, .attempts = 1000);
    gem_task_kind(app, "forked", count, NULL, .forked = wait_at_gate, .backoff_ms = 1, .attempts = 1000);
    gem_task_kind(app, "transacting", count, NULL, .forked = transact_after_gate, .backoff_ms = 1);
    gem_task_kind(app, "pair", count, NULL, .forked = wait_at_gate, .at_once = 2);
    gem_task_kind(app, "meet", count, NULL, .forked = meet);
    gem_task_kind(app, "flaky", fail_at_first, NULL, .attempts = 3, .backoff_ms = BACKOFF_MS);
    gem_task_kind(app, "poison", NULL, NULL, .forked = poison, .attempts = 2, .backoff_ms = 1);
    gem_task_kind(app, "bystander", count, NULL, .forked = stand_by, .attempts = 2, .backoff_ms = 1);
    gem_task_kind(app, "dawdle", dawdle, NULL, .attempts = 1);
    gem_task_kind(app, "hang", count, NULL, .forked = never_return, .attempts = 1, .timeout_ms = 50);
    gem_task_kind(app, "ask stone", ask_stone, NULL, .attempts = 1, .timeout_ms = 500);
    gem_task_kind(app, "time", tell_time, NULL);
    gem_task_kind(app, "brief", count, NULL, .keep_ms = 1);
    gem_task_kind(app, "brief failure", fail_at_first, NULL, .attempts = 1, .keep_failed_ms = 1);
    gem_task_kind(app, "special", tell_pid, NULL, .resource = "special", .queue_limit = 3);
    gem_task_kind(app, "contended", count_slowly, NULL, .attempts = 1);
    gem_task_kind(app, "add up", add_up_slowly, NULL, .attempts = 1);
    gem_task_kind(app, "charge", keep_receipt, NULL, .forked = charge, .attempts = 3, .backoff_ms = 1);
    gem_task_kind(app, "brief charge", keep_receipt, NULL, .forked = charge, .attempts = 1,
                  .keep_failed_ms = 1);
    gem_task_kind(app, "timed charge", keep_receipt, NULL, .forked = charge, .backoff_ms = 1,
                  .timeout_ms = 300);
    gem_task_kind(app, "once", count_at_gate, NULL, .attempts = 1);
    gem_task_kind(app, "forked once", count, NULL, .forked = charge_and_transact, .attempts = 1);
    gem_task_kind(app, "nightly", book_next_run, NULL, .attempts = 1);
    if (strcmp(gem_setting("old-kind", "no"), "yes") == 0)
        gem_task_kind(app, "old", count_at_gate, NULL, .backoff_ms = 1);
    gem_task_kind(app, "restart", NULL, NULL, .forked = restart_server, .attempts = 1);
}

static void declare_wrongly(gem_app *app, const char *mistake)
{
    if (strcmp(mistake, "twice") == 0)
        gem_task_kind(app, "count", count, NULL);
    if (strcmp(mistake, "negative") == 0)
        gem_task_kind(app, "new", count, NULL, .attempts = -1);
    if (strcmp(mistake, "empty") == 0)
        gem_task_kind(app, "new", NULL, NULL);
    if (strcmp(mistake, "interval") == 0)
        gem_periodic(app, "new", 0, tick, NULL);
    if (strcmp(mistake, "reserved") == 0)
        gem_service(app, "maintenance", serve, NULL);
}

/* The first gem of a server starts alone. The others wait at a gate, and then cannot start. */
static void fail_after_first_gem(void)
{
    bool first = access(gem_format("%s/first", gem_setting("folder", NULL)), F_OK) != 0;

    add_line("first", "");
    if (first)
        return;
    pass_gate("init");
    gem_raise(GEM_ERROR, "only the first gem starts");
}

void gem_app_init(gem_app *app)
{
    const char *misdeed = gem_setting("misdeed", NULL);
    int64_t tick_ms = strtol(gem_setting("tick", "0"), NULL, 10);

    declare_tasks(app);
    declare_quick_tasks(app);
    if (gem_setting("init-gate", NULL) != NULL)
        fail_after_first_gem();
    declare_wrongly(app, gem_setting("mistake", ""));
    gem_service(app, "loop", serve, NULL);
    gem_service(app, "forgetful", forget_to_commit, NULL);
    gem_service(app, "waiter", wait_for_late_task, NULL);
    gem_route(app, "POST", "/submit/:kind", submit);
    gem_route(app, "POST", "/fork", fork_in_request);
    if (gem_setting("veto", NULL) != NULL)
        gem_add_commit_hook(veto_when_told, NULL);
    if (gem_setting("waiting-job", NULL) != NULL)
        gem_periodic(app, "wait", 1, wait_in_job, NULL);
    if (misdeed != NULL)
        gem_periodic(app, "misdeed", tick_ms, misbehave, (void *)misdeed);
    if (tick_ms > 0) {
        gem_periodic(app, "tick", tick_ms, tick, "ticks");
        gem_periodic(app, "tick in threes", tick_ms, tick_in_threes, "thirds");
    }
    if (gem_setting("migrate", NULL) != NULL) {
        gem_migration(app, "create items", create_items);
        gem_migration_in_steps(app, "upgrade items", upgrade_some);
    }
}
