/* Reads one table or view of an SQLite file, which it opens only for reading. */
#include <sqlite3.h>

#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/load/check.h"
#include "control/load/columns.h"
#include "control/load/rows.h"
#include "db/core/log.h"

struct database {
    struct load *load;
    sqlite3 *handle;
    sqlite3_stmt *statement;
};

static _Noreturn void fail(const struct database *database)
{
    const char *message = sqlite3_errmsg(database->handle);

    gem_raise(GEM_ERROR, "cannot read %s: %s", database->load->file,
              text_printable(gem_context(), message, strlen(message)));
}

static int close_database(struct database *database)
{
    sqlite3_finalize(database->statement);
    sqlite3_close(database->handle);
    return 0;
}

/* The format is sqlite3_mprintf's, and may have a %w for the table. */
static void prepare(struct database *database, const char *format, const char *table)
{
    char *text = must(sqlite3_mprintf(format, table));

    sqlite3_finalize(database->statement);

    int result = sqlite3_prepare_v2(database->handle, text, -1, &database->statement, NULL);
    sqlite3_free(text);
    if (result != SQLITE_OK)
        fail(database);
}

static bool step(const struct database *database)
{
    int result = sqlite3_step(database->statement);

    if (result != SQLITE_ROW && result != SQLITE_DONE)
        fail(database);
    return result == SQLITE_ROW;
}

static gem_value value_at(const struct database *database, int column)
{
    switch (sqlite3_column_type(database->statement, column)) {
    case SQLITE_NULL:
        return gem_nil();
    case SQLITE_INTEGER:
        return gem_int(sqlite3_column_int64(database->statement, column));
    case SQLITE_FLOAT:
        return gem_double(sqlite3_column_double(database->statement, column));
    default: {
        const char *text = (const char *)sqlite3_column_text(database->statement, column);
        return gem_string_sized(text != NULL ? text : "",
                                (size_t)sqlite3_column_bytes(database->statement, column));
    }
    }
}

static const char *choose_table(struct database *database)
{
    const char *given = load_option(database->load, "table");
    const char *wanted = given != NULL ? given : database->load->collection.declaration->name;
    struct buffer all = {.owner = database};
    const char *name = NULL;
    int count = 0;

    prepare(database,
            "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' "
            "ORDER BY name",
            NULL);
    for (; step(database); count++) {
        name = text_copy(database, value_at(database, 0).string);
        if (sqlite3_stricmp(name, wanted) == 0)
            return name;
        buffer_add_text(&all, count > 0 ? ", " : "");
        buffer_add_text(&all, name);
    }
    if (count == 0)
        gem_raise(GEM_ERROR, "%s has no tables", database->load->file);
    if (count > 1 || given != NULL)
        gem_raise(GEM_ERROR, "%s has no table \"%s\": give --table and one of %s", database->load->file,
                  wanted, text_printable(database, all.data, all.size));
    return name;
}

void read_sqlite(struct load *load, const char *path)
{
    struct database *database = must(talloc_zero(load, struct database));
    struct cell cells[ALL_FIELDS_LIMIT];

    database->load = load;
    talloc_set_destructor(database, close_database);
    /* SQLite would take a name that begins with "file:" for a URI. */
    if (sqlite3_open_v2(gem_format("%s%s", path[0] == '/' ? "" : "./", path), &database->handle,
                        SQLITE_OPEN_READONLY, NULL) != SQLITE_OK)
        fail(database);
    sqlite3_db_config(database->handle, SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0, NULL);
    sqlite3_limit(database->handle, SQLITE_LIMIT_LENGTH, ROW_LIMIT);
    sqlite3_busy_timeout(database->handle, 5000);

    const char *table = choose_table(database);
    prepare(database, "SELECT count(*) FROM \"%w\"", table);
    int64_t total = step(database) ? value_at(database, 0).integer : 0;

    prepare(database, "SELECT * FROM \"%w\"", table);
    int width = sqlite3_column_count(database->statement);
    struct column **columns = must(talloc_array(database, struct column *, (unsigned)width));
    for (int i = 0; i < width; i++)
        columns[i] =
            column_new(load, 0, (size_t)i + 1, gem_string(sqlite3_column_name(database->statement, i)));
    columns_check(load, 0, columns, (size_t)width);
    for (int64_t row = 1; step(database); row++) {
        size_t count = 0;
        size_t size = 0;
        for (int i = 0; i < width; i++) {
            if (columns[i]->field != NULL) {
                cells[count] = (struct cell){columns[i], value_at(database, i), NULL};
                size += cells[count++].value.size;
            }
        }
        if (size > ROW_LIMIT)
            load_problem(load, row, NULL, "a row may have at most %d MB", ROW_LIMIT_MB);
        else
            check_row(load, row, cells, count, FROM_SQLITE);
        progress_show("checking", row, total);
    }
    talloc_free(database);
}
