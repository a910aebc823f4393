/* Runs the stone as the supervisor would, and writes and checks the steps. */
#include "tests/torture/disk/fixture.h"

#include <errno.h>
#include <ftw.h>
#include <gempool.h>
#include <signal.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "db/store/disk.h"

enum {
    KEYS = 150,
    MOST_CHANGES = 12, /* in a step */
    USUAL_SIZE = 1500,
    LARGE_SIZE = 20000,
    STEPS_AFTER_A_FAULT = 2,
    USUAL_TRIALS = 15,
    FIRST_ALLOCATIONS = 24,
    LOG_SHOWN = 1500,
    CONTROL_FD = 3
};

static char trial[300];

void trial_begin(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(trial, sizeof trial, format, arguments);
    va_end(arguments);
}

void trial_fail(const char *format, ...)
{
    char text[3000];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    ck_abort_msg("%s: %s", trial, text);
}

static uint64_t seed_for(uint64_t purpose)
{
    uint64_t chance = (uint64_t)torture_setting("TORTURE_SEED", 1);

    return roll(&chance) + purpose * 1000003;
}

long trial_next(long last, long total)
{
    long wanted = torture_setting("TORTURE_TRIALS", USUAL_TRIALS);
    long stride = wanted > 0 && total > wanted ? total / wanted : 1;
    uint64_t chance = seed_for((uint64_t)(last + total));
    long from = last > 0 ? last : torture_setting("TORTURE_AFTER", 0);
    long next = (from + stride - 1) / stride * stride + 1 + (long)below(&chance, (size_t)stride);

    return next <= total && next <= torture_setting("TORTURE_UNTIL", total) ? next : 0;
}

long trial_next_allocation(long last, long total)
{
    return last < FIRST_ALLOCATIONS && getenv("TORTURE_AFTER") == NULL ? last + 1 : trial_next(last, total);
}

TCase *trial_case(Suite *suite, const char *name)
{
    TCase *tests = test_case(suite, name);
    long wanted = torture_setting("TORTURE_TRIALS", USUAL_TRIALS);

    tcase_set_timeout(tests, wanted > 0 ? 60 + 4 * (double)wanted : 4 * 60 * 60);
    return tests;
}

static const char *fault_path(void)
{
    return test_format("%s/fault", test_folder());
}

struct fault *fault_set(const struct fault *wanted, long nth)
{
    static struct fault *fault;

    if (fault == NULL) {
        test_write_file(fault_path(), test_format("%*s", (int)sizeof *fault, ""));
        fault = fault_map(fault_path());
    }
    ck_assert_ptr_nonnull(fault);
    *fault = (struct fault){wanted->kinds, nth, wanted->error, wanted->onward, wanted->fatal, 0};
    return fault;
}

static void set_variable(const char *name, const char *value)
{
    if (value != NULL)
        setenv(name, value, true);
    else
        unsetenv(name);
}

void shims_preload(const struct fixture *fixture, const struct fault *fault)
{
    const char *options = getenv("ASAN_OPTIONS");
    bool memory = fault != NULL && (fault->kinds & 1U << EVENT_ALLOCATE) != 0;

    if (options == NULL || strstr(options, "verify_asan_link_order") == NULL)
        set_variable("ASAN_OPTIONS",
                     test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""));
    set_variable("LD_PRELOAD",
                 test_format("%s %s", fixture != NULL ? test_built("tests/torture/disk/file_shim.so") : "",
                             memory ? test_built("tests/torture/disk/memory_shim.so") : ""));
    set_variable(ROOT_VARIABLE, fixture != NULL ? fixture->root : NULL);
    set_variable(TRACE_VARIABLE, fixture != NULL ? fixture->trace : NULL);
    set_variable(EVICT_VARIABLE, test_built("tests/torture/disk/evict"));
    set_variable(FAULT_VARIABLE, fault != NULL ? fault_path() : NULL);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    return remove(path);
}

static int remove_rig(struct fixture *fixture)
{
    nftw(fixture->root, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
    return 0;
}

static struct fixture *empty_rig(const char *name)
{
    struct fixture *fixture = talloc_zero(test_context(), struct fixture);

    fixture->root = talloc_asprintf(fixture, "%s/%s", test_folder(), name);
    fixture->home = talloc_asprintf(fixture, "%s/home", fixture->root);
    fixture->first_log = 1;
    fixture->log = talloc_asprintf(fixture, "%s.log", fixture->root);
    ck_assert_int_eq(mkdir(fixture->root, 0700), 0);
    talloc_set_destructor(fixture, remove_rig);
    /* A session that loses its stone must not get another. */
    setenv("GEMPOOL_COMMAND", "false", true);
    return fixture;
}

/* As the operator and the gempool command would. */
static struct fixture *with_folders(struct fixture *fixture)
{
    static const char *const folders[] = {"archive", "home", "home/run"};

    for (size_t i = 0; i < sizeof folders / sizeof folders[0]; i++)
        ck_assert(mkdir(talloc_asprintf(fixture, "%s/%s", fixture->root, folders[i]), 0700) == 0 ||
                  errno == EEXIST);
    return fixture;
}

struct fixture *fixture_new(const char *name)
{
    return with_folders(empty_rig(name));
}

struct fixture *fixture_after_cut(const char *name, const struct trace *trace, size_t count, enum leak leak)
{
    struct fixture *fixture = empty_rig(name);

    drive_cut(trace, count, leak, seed_for(count), fixture->root);
    fixture->acknowledged = trace_acknowledged(trace, count);
    fixture->attempted = fixture->acknowledged + 1;
    return with_folders(fixture);
}

void fixture_acknowledge(struct fixture *fixture, int step)
{
    fixture->acknowledged = step;
    if (fixture->trace != NULL)
        trace_add(fixture->trace, (struct event){EVENT_ACKNOWLEDGE, .number = (uint64_t)step}, NULL);
}

void fixture_record(struct fixture *fixture)
{
    fixture->trace = talloc_asprintf(fixture, "%s.trace", fixture->root);
    /* The command does not flush a home that it has made. */
    trace_begin(fixture->trace, fixture->root, fixture->attempted > 0);
    fixture_acknowledge(fixture, fixture->acknowledged);
}

struct trace *fixture_recording(struct fixture *fixture)
{
    struct trace *trace = trace_read(fixture, fixture->trace);

    drive_check(trace, fixture->root);
    return trace;
}

static const char *log_of(struct fixture *fixture)
{
    const char *text = talloc_steal(fixture, test_read_file(fixture->log));

    return text + (strlen(text) > LOG_SHOWN ? strlen(text) - LOG_SHOWN : 0);
}

static _Noreturn void become_stone(const struct fixture *fixture, int control)
{
    const char *program = test_built("gempool-stone");

    shims_preload(fixture, fixture->fault);
    dup2(open(fixture->log, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600), STDERR_FILENO);
    dup2(dup(control), CONTROL_FD);
    closefrom(CONTROL_FD + 1);
    /* The cache is far smaller than the data, so pages are written all along. */
    execl(program, program, "--home", fixture->home, "--control-fd=3", "--store-cache-size=100000",
          "--disk-reserve=65536", "--history-memory=1000000", "--backlog-threshold=10000",
          "--backlog-timeout=60000", "--retention=3600000", "--continuation-lifetime=3600000",
          "--continuation-history=1000000", test_format("--log-archive=%s/archive", fixture->root), NULL);
    _exit(127);
}

const char *fixture_start(struct fixture *fixture)
{
    char answer[sizeof "ready"] = "";
    int ends[2];

    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends), 0);
    fixture->stone = fork();
    if (fixture->stone == 0)
        become_stone(fixture, ends[1]);
    ck_assert_int_gt(fixture->stone, 0);
    close(ends[1]);
    fixture->control = ends[0];
    if (read(fixture->control, answer, sizeof answer - 1) > 0 && strcmp(answer, "ready") == 0)
        return NULL;
    fixture_stop(fixture, 0);
    return log_of(fixture);
}

bool fixture_stop(struct fixture *fixture, int signal_number)
{
    int status;

    if (fixture->stone == 0)
        return false;
    kill(fixture->stone, signal_number);
    ck_assert_int_eq(waitpid(fixture->stone, &status, 0), fixture->stone);
    close(fixture->control);
    fixture->stone = 0;
    if (WIFSIGNALED(status) ? WTERMSIG(status) != SIGKILL : WEXITSTATUS(status) > 1)
        trial_fail("the stone crashed, with the status %#x:\n%s", (unsigned)status, log_of(fixture));
    if (WIFEXITED(status) && status != 0 && strstr(log_of(fixture), " fatal: ") == NULL &&
        strstr(log_of(fixture), " error: ") == NULL)
        trial_fail("the stone failed without saying why:\n%s", log_of(fixture));
    return status == 0;
}

struct test_outcome fixture_command(struct fixture *fixture, const char *const *words)
{
    const char *arguments[10] = {test_built("gempool"), "--home", fixture->home};

    for (size_t i = 0; words[i] != NULL; i++)
        arguments[3 + i] = words[i];
    shims_preload(fixture, fixture->stone == 0 ? fixture->fault : NULL);

    struct test_process process = test_spawn(arguments);
    struct test_outcome outcome = test_finish(process);
    unsetenv("LD_PRELOAD");
    unlink(process.out_path);
    unlink(process.err_path);
    if (outcome.status > 1)
        trial_fail("%s ended with the status %d: %s", words[0], outcome.status, outcome.err);
    return outcome;
}

struct value {
    int step;
    size_t size; /* 0 if the key is removed */
};

/* Gives the keys that a step changes their new values. Every seventh step removes many. */
static void plan_step(int step, struct value values[KEYS])
{
    uint64_t chance = seed_for((uint64_t)step);
    bool clears = step % 7 == 0;

    for (size_t left = 1 + below(&chance, clears ? KEYS / 3 : MOST_CHANGES); left > 0; left--) {
        size_t size = 1 + below(&chance, one_in(&chance, 20) ? LARGE_SIZE : USUAL_SIZE);
        values[below(&chance, KEYS)] = (struct value){step, clears ? 0 : size};
    }
}

static gem_value bytes_of(struct value value, int key)
{
    static uint8_t bytes[LARGE_SIZE];
    uint64_t chance = (uint64_t)value.step * KEYS + (uint64_t)key;

    for (size_t i = 0; i < value.size; i++)
        bytes[i] = (uint8_t)roll(&chance);
    return gem_bytes(bytes, value.size);
}

static void take_step(int step)
{
    struct value values[KEYS] = {0};
    gem_object *before = gem_get_object(gem_root(), "mark");
    gem_object *mark = gem_new_object("Mark");

    if (before != NULL && gem_id(mark) <= gem_id(before))
        trial_fail("an object id was given out again");
    gem_set(mark, "step", step);
    gem_set(gem_root(), "mark", mark);
    plan_step(step, values);
    for (int key = 0; key < KEYS; key++) {
        if (values[key].size > 0)
            gem_set(gem_root(), key, bytes_of(values[key], key));
        else if (values[key].step == step)
            gem_remove(gem_root(), key);
    }
    if (!gem_commit())
        trial_fail("step %d conflicted with nothing", step);
}

static bool has_struck(const struct fixture *fixture)
{
    return fixture->fault != NULL && fixture->fault->nth > 0 && fixture->fault->count >= fixture->fault->nth;
}

struct progress {
    struct fixture *fixture;
    int step;
};

static void take_steps(void *data)
{
    const struct progress *progress = data;
    struct fixture *fixture = progress->fixture;

    gem_login(fixture->home);
    for (int late = 0; fixture->acknowledged < progress->step && late < STEPS_AFTER_A_FAULT;
         late += has_struck(fixture)) {
        fixture->attempted = fixture->acknowledged + 1;
        take_step(fixture->attempted);
        fixture_acknowledge(fixture, fixture->attempted);
    }
}

/* False if the fault has cut it short. */
static bool in_session(gem_callback *body, struct progress *progress)
{
    const gem_exception *exception = gem_guard(body, NULL, progress);
    gem_session *session = gem_use(NULL);

    if (exception != NULL &&
        !(has_struck(progress->fixture) && gem_exception_is(exception, GEM_REPOSITORY_ERROR)))
        trial_fail("%s\n%s", gem_exception_message(exception), log_of(progress->fixture));
    if (session != NULL)
        gem_logout(session);
    return exception == NULL;
}

bool fixture_advance(struct fixture *fixture, int last)
{
    return in_session(take_steps, &(struct progress){fixture, last}) && !has_struck(fixture);
}

static bool start_and_advance(struct fixture *fixture, int last)
{
    const char *refusal = fixture_start(fixture);

    if (refusal != NULL && !has_struck(fixture))
        trial_fail("the stone does not start:\n%s", refusal);
    return refusal == NULL && fixture_advance(fixture, last);
}

bool fixture_live(struct fixture *fixture, int steps)
{
    bool lives = start_and_advance(fixture, steps * 3 / 8) && fixture_stop(fixture, SIGTERM) &&
                 start_and_advance(fixture, steps * 6 / 8) &&
                 FIXTURE_COMMAND(fixture, "compact").status == 0 && fixture_advance(fixture, steps * 7 / 8);

    fixture_stop(fixture, KILL_BETWEEN_CHANGES);
    lives = lives && start_and_advance(fixture, steps) && fixture_stop(fixture, SIGTERM);
    fixture_stop(fixture, KILL_BETWEEN_CHANGES);
    if (!lives && !has_struck(fixture))
        trial_fail("the stone failed by itself:\n%s", log_of(fixture));
    return lives;
}

static void read_steps(void *data)
{
    struct progress *progress = data;
    struct value values[KEYS] = {0};

    gem_login(progress->fixture->home);

    gem_object *mark = gem_get_object(gem_root(), "mark");
    int64_t count = mark != NULL;
    progress->step = mark != NULL ? (int)gem_get_int(mark, "step") : 0;
    for (int step = 1; step <= progress->step; step++)
        plan_step(step, values);
    for (int key = 0; key < KEYS; key++) {
        gem_value found = gem_get_bytes_or(gem_root(), key, gem_bytes("", 0));
        if (found.size != values[key].size ||
            (found.size > 0 && memcmp(found.bytes, bytes_of(values[key], key).bytes, found.size) != 0))
            trial_fail("torn: key %d is not as step %d left it", key, progress->step);
        count += found.size > 0;
    }
    if (gem_size(gem_root()) != count)
        trial_fail("torn: the root's size is not as step %d left it", progress->step);
}

int fixture_read(struct fixture *fixture)
{
    struct progress progress = {fixture, 0};

    in_session(read_steps, &progress);
    return progress.step;
}

/* Once a stone has stopped in order, the archive has the whole log: each file follows on from the last. */
static void check_archive(struct fixture *fixture)
{
    struct log_piece piece = {.bytes.owner = fixture};
    char lineage[LINEAGE_SIZE];
    uint32_t first, last;
    int data = open(talloc_asprintf(fixture, "%s/data", fixture->home), O_RDONLY | O_CLOEXEC);

    ck_assert(lineage_read(data, lineage) && log_span(data, &first, &last));

    int archive =
        open(talloc_asprintf(fixture, "%s/archive/%s", fixture->root, lineage), O_RDONLY | O_CLOEXEC);
    for (uint32_t number = fixture->first_log, ended = 0; number <= last; number++, ended = piece.last) {
        bool read = log_read(archive, number, 0, &piece);
        bool is_first = number == fixture->first_log;
        /* Closing the trees logs a little more, which may begin a file. */
        if (read ? piece.broken || (!is_first && piece.follows != ended) : number < last || is_first)
            trial_fail("the log archive has a gap at its file %u of %u", number, last);
    }
    close(archive);
    close(data);
}

void fixture_prove(struct fixture *fixture, int signal_number)
{
    const char *refusal = fixture_start(fixture);

    if (refusal != NULL)
        trial_fail("lost: no stone starts, after %d steps were acknowledged:\n%s", fixture->acknowledged,
                   refusal);

    int step = fixture_read(fixture);
    if (step < fixture->acknowledged)
        trial_fail("lost: step %d was acknowledged, and the repository is at %d", fixture->acknowledged,
                   step);
    if (step > fixture->attempted)
        trial_fail("invented: the repository is at step %d", step);
    /* To show it is to acknowledge it (invariant 1). */
    fixture_acknowledge(fixture, step);
    fixture_advance(fixture, step + 1);

    struct test_outcome outcome = FIXTURE_COMMAND(fixture, "verify");
    if (outcome.status != 0)
        trial_fail("verify complains: %s%s", outcome.out, outcome.err);
    if ((!fixture_stop(fixture, signal_number) && signal_number == SIGTERM) ||
        strstr(log_of(fixture), " error: ") != NULL)
        trial_fail("the next stone complains:\n%s", log_of(fixture));

    if (signal_number == SIGTERM)
        check_archive(fixture);
}
