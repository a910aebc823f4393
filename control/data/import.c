/*
 * The import command. A private stone fills a new repository, which replaces the old one only once it is
 * complete.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/config/registry.h"
#include "control/data/commands.h"
#include "control/data/parser.h"
#include "control/data/record_formats.h"
#include "control/data/scan.h"
#include "control/disk/inspection.h"
#include "control/disk/staging.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/placement.h"

/* The private stone's home. It is reached through /proc/self/fd, as its path may be too long for a socket. */
#define SCRATCH_HOME "data/importing"
#define BY_DESCRIPTOR "/proc/self/fd/%d"
#define STONE_MEMORY "67108864"

enum {
    BATCH_BYTES = 4 << 20,
    ANSWER_LIMIT = 1024,
    OUTPUT_LIMIT = 1 << 20
};

struct importer {
    const char *name; /* of the input */
    FILE *input;
    int64_t input_size; /* 0 if it is not known */
    const char *scratch_home;
    int scratch_home_fd;
    struct staging *staging;
    pid_t stone;
    int control;
    gem_session *session;
    size_t unsent;
    struct parsed parsed;
};

static void commit(struct importer *importer)
{
    if (!gem_commit())
        gem_raise(GEM_REPOSITORY_ERROR, "the stone refused a commit");
    importer->unsent = 0;
}

static void put(void *data, struct key key, struct slice record)
{
    struct importer *importer = data;

    records_put(transaction_of(importer->session), key, record);
    importer->unsent += SMALL_WRITE + key.size + record.size;
    if (importer->unsent >= BATCH_BYTES)
        commit(importer);
}

static void put_parsed(void *data, struct key key, struct slice record)
{
    const struct importer *importer = data;

    put(data, key, record);
    if (importer->input_size > 0)
        progress_show("importing", importer->parsed.lines->bytes, importer->input_size);
    else
        progress_show("importing lines", importer->parsed.lines->count, 0);
}

static bool has(void *data, struct key key)
{
    return records_get(transaction_of(((struct importer *)data)->session), key, READ_UNCHECKED) != NULL;
}

struct entering {
    struct importer *importer;
    int64_t entries;
};

static void put_entry(void *data, struct key key, struct slice record)
{
    struct entering *entering = data;

    entering->entries += !key_is_bookkeeping(key);
    put(entering->importer, key, record);
}

/* Returns how many entries that made. */
static int64_t enter_elements(struct importer *importer, const struct index *index, gem_kind kind)
{
    struct transaction *transaction = transaction_of(importer->session);
    struct range range = range_of_elements(index->collection);
    struct entering entering = {importer, 0};
    TALLOC_CTX *memory = must(talloc_new(importer));
    struct placement placement;
    const struct record *record;
    struct held_key next;
    int64_t count = 0;
    int64_t weight = 0;

    placement_init(&placement, memory);
    for (struct held_key at;
         (record = records_seek(transaction, range, false, &at, READ_UNCHECKED)) != NULL;) {
        range.from = key_hold_next(&next, at.key);
        placement_describe(&placement, transaction, index, at.key, element_in(kind, record_slice(record)),
                           put_entry, &entering);
        weight += placement.weight;
        progress_show("building an index", ++count, 0);
    }
    if (weight != 0)
        records_add(transaction, weight_key(index->id), ADDING(weight));
    talloc_free(memory);
    return entering.entries;
}

/*
 * Two elements with the same key have written the same entry, so a duplicate shows as too few entries.
 * Counting them afterwards saves a round trip for each element.
 */
static void check_unique(struct importer *importer, const struct index *index, int64_t elements)
{
    commit(importer);

    struct record_scan *scan = scan_new(range_of_elements(index->id), SURVEY_KEYS);
    while (scan_next(scan)) {
    }
    if (scan->count != elements)
        gem_raise(GEM_DUPLICATE_KEY, "the unique index \"%s\" has elements with the same %s", index->name,
                  index->paths);
    talloc_free(scan);
}

static void build_index(struct importer *importer, const struct index *index)
{
    gem_object *collection = handle_of(index->collection);
    gem_kind kind = gem_kind_of(collection);
    uint8_t bytes[1 + VARINT_LIMIT];
    struct buffer reference = {.data = bytes, .capacity = sizeof bytes};
    struct held_key room;

    if (kind != GEM_DICT && kind != GEM_BAG)
        gem_raise(GEM_TYPE_ERROR, "an index must be of a dict or a bag, not %s", kind_phrase(kind));
    if (gem_index(collection, index->name) != NULL)
        gem_raise(GEM_USAGE_ERROR, "the collection already has an index of that name");
    key_hold(&room, key_of_bookkeeping(index->collection));
    key_extend(&room, (struct slice){(const uint8_t *)index->name, strlen(index->name)});
    write_value(&reference, gem_reference(handle_of(index->id)));
    put(importer, room.key, buffer_slice(&reference));
    if (index->building)
        return; /* from the start, as whoever next takes a step will find */

    int64_t count = enter_elements(importer, index, kind);
    records_add(transaction_of(importer->session), tagged_key(index->id, SUBKEY_SIZE), ADDING(count));
    if (index->unique && count > 1)
        check_unique(importer, index, count);
}

static void load(void *data)
{
    struct importer *importer = data;
    struct parsed *parsed = &importer->parsed;
    struct index index;

    scan_log_in(importer->session);
    parse_export(importer, importer->input, importer->scratch_home, (struct sink){put_parsed, has, importer},
                 parsed);
    for (uint64_t i = 0; i < numbers_count(parsed->indexes); i += 2) {
        struct found found = find_object(transaction_of(importer->session),
                                         handle_of(numbers_at(parsed->indexes, i)), READ_UNCHECKED);
        parsed->lines->number = (int64_t)numbers_at(parsed->indexes, i + 1);
        index_read(&found, &index);
        if (index.collection != 0)
            build_index(importer, &index);
    }
    commit(importer);
}

/* Waits for the stone to be ready. An error is read from its answer, as a full disk leaves its log empty. */
static bool await_stone(struct importer *importer)
{
    static const char refusal[] = "error ";
    char answer[ANSWER_LIMIT] = "";

    if (read(importer->control, answer, sizeof answer - 1) > 0 && text_starts(answer, "ready"))
        return true;
    if (!text_starts(answer, refusal))
        return FAIL("the stone is not ready");
    waitpid(importer->stone, NULL, 0);
    importer->stone = 0;
    return FAIL("cannot make a repository in %s: %s", importer->scratch_home,
                text_trim(answer + strlen(refusal)));
}

static bool start_stone(struct importer *importer, const char *home)
{
    const json_t *settings = registry_stone(importer, home);
    const char *program = settings != NULL ? process_find(importer, "gempool-stone") : NULL;
    const char *const arguments[] = {
        program,
        "--control-fd",
        text_format(importer, "%d", FIRST_PASSED_FD),
        "--home",
        text_format(importer, BY_DESCRIPTOR, FIRST_PASSED_FD + 1),
        "--store-cache-size",
        STONE_MEMORY,
        "--page-cache-size",
        STONE_MEMORY,
        "--history-memory",
        STONE_MEMORY,
        "--backlog-threshold",
        text_format(importer, "%" PRId64, json_number(settings, "backlog-threshold")),
        "--disk-reserve",
        text_format(importer, "%" PRId64, json_number(settings, "disk-reserve")),
        NULL};
    int ends[2];

    if (program == NULL || !home_create(importer->scratch_home) ||
        (importer->scratch_home_fd = folder_open(importer, importer->scratch_home)) < 0)
        return false;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return FAIL("cannot make a socket: %s", strerror(errno));
    importer->control = ends[0];
    importer->stone =
        process_spawn(&(struct launch){.arguments = arguments,
                                       .log = text_format(importer, "%s/stone.log", importer->scratch_home),
                                       .fds = {ends[1], importer->scratch_home_fd},
                                       .fd_count = 2,
                                       .end_signal = SIGKILL});
    close(ends[1]);
    return importer->stone > 0 && await_stone(importer);
}

/* Stops the stone. If that had failed, its error replaces any other, which it will have caused. */
static bool stop_stone(struct importer *importer)
{
    int status = 0;
    size_t size;

    if (importer->stone > 0 && kill(importer->stone, SIGTERM) == 0)
        waitpid(importer->stone, &status, 0);
    if (importer->control >= 0)
        close(importer->control);
    if (status == 0)
        return true;

    char *said = file_read(importer, text_format(importer, "%s/stone.log", importer->scratch_home),
                           OUTPUT_LIMIT, &size);
    return FAIL("the stone that was filling %s %s\n%s", importer->scratch_home,
                process_ending(importer, status), said != NULL ? text_trim(said) : "");
}

static bool read_input(struct importer *importer)
{
    importer->session =
        session_new(importer, text_format(importer, BY_DESCRIPTOR, importer->scratch_home_fd), "import");

    const gem_exception *exception = gem_guard(load, NULL, importer);
    const char *message = exception != NULL ? gem_exception_message(exception) : "";
    const char *hint = exception != NULL ? gem_exception_hint(exception) : "";

    progress_end();
    if (exception != NULL &&
        (gem_exception_is(exception, GEM_REPOSITORY_ERROR) || importer->parsed.lines == NULL))
        failure_set("%s", message);
    else if (exception != NULL)
        failure_set("%s, line %" PRId64 ": %s%s%s", importer->name, importer->parsed.lines->number,
                    text_printable(importer, message, strlen(message)), hint[0] != '\0' ? "; " : "", hint);
    TALLOC_FREE(importer->session);
    return exception == NULL;
}

static bool prepare(struct importer *importer, const char *home)
{
    struct staging *staging = importer->staging;

    folder_remove(importer->scratch_home);

    bool loaded = start_stone(importer, home) && read_input(importer);
    return stop_stone(importer) && loaded && (staging->folder = folder_open(staging, staging->path)) >= 0 &&
           staging_recover(staging, seal_read(staging->folder).durable, 0);
}

static int close_input(struct importer *importer)
{
    fclose(importer->input);
    return 0;
}

static bool open_input(struct importer *importer, const char *path)
{
    bool piped = text_equal(path, "-");
    struct stat file;

    importer->name = piped ? "standard input" : text_printable(importer, path, strlen(path));
    importer->input = piped ? fdopen(fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0), "r") : fopen(path, "re");
    if (importer->input != NULL)
        talloc_set_destructor(importer, close_input);
    if (importer->input == NULL || fstat(fileno(importer->input), &file) != 0)
        return FAIL("cannot read %s: %s", importer->name, strerror(errno));
    importer->input_size = S_ISREG(file.st_mode) ? file.st_size : 0;
    return !S_ISDIR(file.st_mode) ||
           FAIL("%s is a folder. If it is a backup, use `gempool restore`", importer->name);
}

enum status command_import(struct invocation *invocation)
{
    struct importer *importer = must(talloc(invocation, struct importer));
    struct staging *staging = staging_new(importer, invocation->home, SCRATCH_HOME "/data");

    *importer = (struct importer){.scratch_home = text_format(importer, "%s/" SCRATCH_HOME, invocation->home),
                                  .staging = staging,
                                  .control = -1};
    signal(SIGXFSZ, SIG_IGN);
    if (!open_input(importer, invocation->operands[0]) || !home_create(invocation->home) ||
        !staging_claim(staging, option(invocation, "replace") != NULL))
        return STATUS_FAILED;

    bool done = prepare(importer, invocation->home) ? staging_swap_in(staging)
                                                    : FAIL("%s\nNothing was changed", failure());
    progress_end();
    folder_remove(importer->scratch_home);
    if (done)
        printf("imported %" PRId64 " objects\n", importer->parsed.objects);
    if (done && staging->replaced != NULL)
        printf("the repository that it replaced is in %s\n", staging->replaced);
    return status_of(done);
}
