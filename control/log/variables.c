/*
 * `gempool add-variables`: has gdb read a gem's snapshot (fcgi-worker/log/snapshot.c), and spools the result.
 */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/log/commands.h"
#include "control/log/masking.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/log/spool.h"
#include "db/wire/codec.h"

#define MODULES_MARK "=modules"
#define ARGUMENTS_MARK "=arguments"
#define LOCALS_MARK "=locals"

enum {
    INPUT_LIMIT = 16 << 20,
    OUTPUT_LIMIT = 16 << 20,
    READ_STEP = 64 << 10,
    VALUE_LIMIT = 1000
};

struct gem_message {
    int64_t gem;
    int64_t snapshot;
    int64_t time;
    int64_t serial;
};

static int64_t read_number(struct reader *reader)
{
    struct slice bytes = read_bytes(reader, sizeof(int64_t));
    int64_t number = 0;

    memcpy(&number, bytes.data, bytes.size);
    return number;
}

static bool read_message(struct gem_message *message, struct masking *masking)
{
    struct buffer input = {.owner = masking};
    ssize_t size = 0;

    while (input.size < INPUT_LIMIT &&
           (size = read(STDIN_FILENO, buffer_reserve(&input, READ_STEP), READ_STEP)) > 0)
        input.size += (size_t)size;

    struct reader reader = reader_of(buffer_slice(&input));
    message->gem = read_number(&reader);
    message->snapshot = read_number(&reader);
    message->time = read_number(&reader);
    message->serial = read_number(&reader);
    if (read_number(&reader) != 0)
        masking_expect_credential(masking);
    while (reader.left > 0)
        masking_add(masking, read_bytes(&reader, (size_t)read_number(&reader)));
    return (size == 0 && !reader.failed && message->snapshot == getppid()) ||
           FAIL("add-variables is run by a gem, and this is not what a gem sends it");
}

/* gdb's output has secrets in it, so it goes to a memfd and never to the disk. */
static char *run_gdb(TALLOC_CTX *owner, int64_t pid)
{
    int output = memfd_create("gempool-gdb", MFD_CLOEXEC);
    const char *path = text_format(owner, "/proc/self/fd/%d", output);
    /* clang-format off */
    const char *const arguments[] = {
        "/usr/bin/env", "LC_ALL=C", "DEBUGINFOD_URLS=", "gdb", "-batch", "-nx",
        "-iex", "set auto-load off", "-iex", "set debug-file-directory", "-iex", "set may-call-functions off",
        "-iex", "set width unlimited", "-iex", "set print sevenbit-strings on", "-iex", "set print null-stop on",
        "-iex", "set print repeats unlimited", "-iex", "set print elements 200", "-iex", "set print max-depth 4",
        "-iex", "set print frame-arguments none", "-iex", "set print frame-info location",
        "-p", text_format(owner, "%d", (int)pid),
        "-ex", text_format(owner, "echo \\n%s\\n", MODULES_MARK),
        "-ex", "frame apply 120 -c info symbol $pc",
        "-ex", text_format(owner, "echo \\n%s\\n", ARGUMENTS_MARK),
        "-ex", "frame apply 120 -c info args",
        "-ex", text_format(owner, "echo \\n%s\\n", LOCALS_MARK),
        "-ex", "frame apply 120 -c info locals", NULL};
    /* clang-format on */
    pid_t gdb = process_spawn(&(struct launch){.arguments = arguments, .log = path, .end_signal = SIGKILL});
    size_t size;

    if (gdb > 0)
        waitpid(gdb, NULL, 0);

    char *text = gdb > 0 ? file_read(owner, path, OUTPUT_LIMIT, &size) : NULL;
    if (output >= 0)
        close(output);
    return text;
}

/* Takes "#3  0x00007f in withdraw (request=...) at bank.c:42", and returns that frame. */
static json_t *take_frame(json_t *frames, char *line)
{
    char *name;
    size_t number = strtoul(line + 1, &name, 10);

    name += strspn(name, " ");
    if (text_starts(name, "0x") && strstr(name, " in ") != NULL)
        name = strstr(name, " in ") + strlen(" in ");

    const char *colon = strstr(name, ") at ") != NULL ? strrchr(name, ':') : NULL;
    json_int_t at = colon != NULL ? strtoll(colon + 1, NULL, 10) : 0;
    name[strcspn(name, " ")] = '\0';
    utf8_repair(name);
    if (number == json_array_size(frames))
        json_array_append_new(frames, json_pack("{ss sI}", "function", name, "line", at));
    return json_array_get(frames, number);
}

static void take_variable(json_t *frame, const char *section, char *line, struct masking *masking)
{
    char *equals = strstr(line, " = ");

    if (frame == NULL || equals == NULL || strchr(line, ' ') != equals)
        return;
    *equals = '\0';

    char *value = masking_apply(
        masking, is_secret_name(line, strlen(line)) ? MASK : masking_redact(masking, equals + strlen(" = ")));
    if (strlen(value) > VALUE_LIMIT)
        memcpy(value + VALUE_LIMIT - strlen("..."), "...", sizeof "...");
    if (json_object_get(frame, section) == NULL)
        json_object_set_new(frame, section, json_object());
    /* Of two with one name, the first is the one in scope. */
    if (json_object_get(json_object_get(frame, section), line) == NULL)
        json_object_set_new(json_object_get(frame, section), line, json_string(value));
}

/* gempool's own frames are passed over: they hold other requests' bytes, whose secrets are not known. */
static json_t *parse(TALLOC_CTX *owner, char *output, struct masking *masking)
{
    json_t *frames = json_owned(owner, json_array());
    const char *section = NULL;
    json_t *frame = NULL;

    for (char *line; (line = strsep(&output, "\n")) != NULL;) {
        if (text_equal(line, MODULES_MARK) || text_equal(line, ARGUMENTS_MARK) ||
            text_equal(line, LOCALS_MARK))
            section = line + 1;
        else if (section != NULL && line[0] == '#')
            frame = take_frame(frames, line);
        else if (text_equal(section, "modules") && strstr(line, "/libgempool.so") != NULL)
            json_object_set_new(frame, "gempool", json_true());
        else if (section != NULL && !json_flag(frame, "gempool"))
            take_variable(frame, section, line, masking);
    }
    return frames;
}

static void draft_variables(struct draft *draft, const json_t *frame, const char *section)
{
    json_t *variables = json_object_get(frame, section);
    const char *name;
    json_t *value;

    if (variables == NULL)
        return;
    draft_open(draft, section, '{');
    json_object_foreach (variables, name, value) {
        draft_text(draft, name, json_string_value(value));
    }
    draft_close(draft);
}

enum status command_add_variables(struct invocation *invocation)
{
    struct masking *masking = masking_new(invocation);
    struct gem_message message;
    size_t index;
    const json_t *frame;

    char *output = read_message(&message, masking) ? run_gdb(invocation, message.snapshot) : NULL;
    if (output == NULL)
        return STATUS_FAILED;

    const char *first_line = text_printable(invocation, output, strcspn(output, "\n"));
    const json_t *frames = parse(invocation, output, masking);
    if (json_array_size(frames) == 0) {
        log_warning("gdb could not read the stack's variables (stack-variables): %s", first_line);
        return STATUS_DONE;
    }

    struct draft *draft = must(draft_new(GEM_LOG_INFO));
    draft_number(draft, "time", message.time);
    draft_number(draft, "pid", message.gem);
    draft_number(draft, "serial", message.serial);
    draft_open(draft, "variables", '[');
    json_array_foreach (frames, index, frame) {
        draft_open(draft, NULL, '{');
        draft_text(draft, "function", json_text(frame, "function"));
        draft_number(draft, "line", json_number(frame, "line"));
        draft_variables(draft, frame, "arguments");
        draft_variables(draft, frame, "locals");
        draft_close(draft);
    }
    spool_write(invocation->home, draft);
    draft_free(draft);
    return STATUS_DONE;
}
