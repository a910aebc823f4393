/*
 * gempool-load, which `gempool load` and `gempool csv` become. Its arguments are the home, the options as
 * JSON, the server, the collection and, for a load, the file.
 */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/load/cells.h"
#include "control/load/rows.h"
#include "control/load/spool.h"
#include "control/load/store.h"
#include "db/collections/csv.h"
#include "db/collections/services.h"
#include "db/core/file.h"
#include "db/core/log.h"

#define SQLITE_MAGIC "SQLite format 3"
#define ZIP_MAGIC "PK\3\4"
#define GZIP_MAGIC "\x1f\x8b"

struct work {
    struct load *load;
    const char *server;
    const char *collection;
    const char *path; /* NULL for `gempool csv` */
};

/* With the costs of gem_hash_password, which belongs to the gem's library. */
static const char *hash_password(const char *password)
{
    char *hash = gem_alloc(crypto_pwhash_STRBYTES);

    if (crypto_pwhash_str(hash, password, strlen(password), crypto_pwhash_OPSLIMIT_INTERACTIVE,
                          crypto_pwhash_MEMLIMIT_INTERACTIVE) != 0)
        gem_raise(GEM_ERROR, "there is not enough memory to hash a password");
    return hash;
}

static bool begins_with(const struct input *input, const char *bytes, size_t size)
{
    return (size_t)(input->end - input->at) >= size && memcmp(input->at, bytes, size) == 0;
}

static bool is_json(const struct input *input, const char *path)
{
    const char *extension = strrchr(path, '.') != NULL ? strrchr(path, '.') : "";
    const char *at = input->at;

    while (at < input->end && isspace((unsigned char)*at))
        at++;
    if (at == input->end)
        return strcasecmp(extension, ".jsonl") == 0 || strcasecmp(extension, ".ndjson") == 0;
    return *at == '{' || (*at == '[' && strcasecmp(extension, ".csv") != 0);
}

static void read_file(struct load *load, const char *path)
{
    struct input *input = input_open(load, path);
    bool is_sqlite = begins_with(input, SQLITE_MAGIC, sizeof SQLITE_MAGIC);

    if (begins_with(input, ZIP_MAGIC, strlen(ZIP_MAGIC)) ||
        begins_with(input, GZIP_MAGIC, strlen(GZIP_MAGIC)))
        gem_raise(GEM_ERROR, "%s is a workbook or an archive: save it as CSV, or unpack it", load->file);
    if (!is_sqlite && load_option(load, "table") != NULL)
        gem_raise(GEM_ERROR, "%s is not an SQLite file, so it has no table to choose", load->file);
    if (is_sqlite && (input->size == 0 || strcmp(path, "-") == 0))
        gem_raise(GEM_ERROR, "an SQLite file cannot be read from a pipe: give its name");
    if (is_sqlite)
        read_sqlite(load, path);
    else if (is_json(input, path))
        read_json(load, input);
    else
        read_csv(load, input);
}

static void load_file(struct load *load, const char *path)
{
    store_clear_the_way(load);
    load->declaration = load->collection.declaration;
    if (load->collection.adopting)
        gem_raise(GEM_ERROR, "%s is still being adopted: start its server first", load->declaration->name);
    load->spool = spool_new(load, load->home);
    read_file(load, path);
    progress_end();
    cells_finish(load);
    load_stop_at_problems(load);
    if (load->rows > 0)
        store_rows(load);
    progress_end();
    printf("Loaded %" PRId64 " record%s into %s.\n", load->rows, load->rows == 1 ? "" : "s",
           load->declaration->name);
}

static void write_csv(struct load *load, const char *collection)
{
    gem_query *query = gem_select(collection);
    int64_t total = isatty(STDOUT_FILENO) ? 0 : gem_count(query);
    struct buffer csv = {.owner = load};

    csv_add_header(&csv, query);
    for (bool more = true; more; load->rows++) {
        more = csv_add_record(&csv, query);
        if (more && csv.size < INPUT_SIZE)
            continue;
        if (!write_all(STDOUT_FILENO, csv.data, csv.size))
            gem_raise(GEM_ERROR, "cannot write the output: %s", strerror(errno));
        csv.size = 0;
        if (total > 0)
            progress_show("writing", load->rows, total);
    }
    progress_end();
}

static void run(void *data)
{
    const struct work *work = data;
    struct load *load = work->load;

    load->session = gem_login(load->home);
    gem_set_option(GEM_OPTION_SPACE_SIZE, SPACE_SIZE);
    if (collection_states(false) == NULL)
        gem_raise(GEM_ERROR, "there is no collection \"%s\": declare it, and run `gempool start %s`",
                  work->collection, work->server);
    load->collection = collection_open(transaction_current(), work->collection);
    if (work->path != NULL)
        load_file(load, work->path);
    else
        write_csv(load, work->collection);
}

int main(int count, char **arguments)
{
    if (count < 5 || sodium_init() < 0) {
        fputs("gempool-load is started by gempool: see gempool load --help\n", stderr);
        return 2;
    }

    struct load *load = must(talloc_zero(NULL, struct load));
    struct work work = {load, arguments[3], arguments[4], arguments[5]};
    load->home = arguments[1];
    load->options = json_owned(load, json_loads(arguments[2], 0, NULL));
    load->file = work.path == NULL || text_equal(work.path, "-")
                     ? "standard input"
                     : text_printable(load, work.path, strlen(work.path));
    load->unit = "row";
    load->row.owner = load;
    collection_services.hash_password = hash_password;

    const gem_exception *failure = gem_guard(run, NULL, &work);
    if (failure != NULL) {
        const char *hint = gem_exception_is(failure, GEM_REPOSITORY_ERROR) ? "" : gem_exception_hint(failure);
        progress_end();
        fprintf(stderr, "gempool: %s%s%s\n", gem_exception_message(failure), hint[0] != '\0' ? ": " : "",
                hint);
    }
    if (failure != NULL && work.path != NULL) {
        const char *outcome = store_undo(load);
        progress_end();
        fprintf(stderr, "%s\n", outcome);
    }
    if (load->session != NULL)
        gem_logout(load->session);
    talloc_free(load);
    return failure == NULL ? EXIT_SUCCESS : EXIT_FAILURE;
}
