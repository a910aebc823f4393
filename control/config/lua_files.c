/*
 * Finds a Lua application's files. Its folder may be as large as a user's home, so only the parts that its
 * code mentions are taken.
 */
#include "control/config/lua_files.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "db/core/log.h"

enum {
    FILE_LIMIT = 16 << 20,
    TOTAL_LIMIT = 64 << 20,
    ENTRY_LIMIT = 10000,
    DEPTH_LIMIT = 8
};

struct script {
    const char *name; /* within the application's folder */
    const char *text;
    size_t size;
};

struct scripts {
    const char *folder; /* with its final slash */
    struct script *files;
    size_t count;
    size_t bytes;
    int entries;
};

static bool ends_with(const char *name, const char *ending)
{
    return text_equal(strrchr(name, '.'), ending);
}

bool is_lua_file(const char *app)
{
    return ends_with(app, ".lua");
}

static mode_t type_of(const char *path)
{
    struct stat status;

    return stat(path, &status) == 0 && access(path, R_OK) == 0 ? status.st_mode & S_IFMT : 0;
}

static bool take_file(struct scripts *scripts, const char *name)
{
    const char *path = text_format(scripts, "%s%s", scripts->folder, name);
    struct script script = {name, NULL, 0};

    script.text = file_read(scripts, path, FILE_LIMIT, &script.size);
    if (script.text == NULL)
        return FAIL("cannot read %s: %s", path, failure());
    if ((scripts->bytes += script.size) > TOTAL_LIMIT)
        return FAIL("the Lua files in %s are longer than %d bytes together", scripts->folder, TOTAL_LIMIT);
    scripts->files =
        must(talloc_realloc(scripts, scripts->files, struct script, (unsigned)scripts->count + 1));
    scripts->files[scripts->count++] = script;
    return true;
}

/*
 * Takes a file, or a folder's Lua files. Passing a limit on depth or entries is not an error, since the
 * string that named the folder may have done so by chance.
 */
static bool take_entry(struct scripts *scripts, const char *name, int depth)
{
    const char *path = text_format(scripts, "%s%s", scripts->folder, name);
    mode_t type = type_of(path);
    bool done = true;

    if (type == S_IFREG && (is_lua_file(name) || ends_with(name, ".so")))
        return take_file(scripts, name);
    if (type != S_IFDIR || depth == DEPTH_LIMIT)
        return true;
    for (char **inner = folder_list(scripts, path, "");
         done && *inner != NULL && scripts->entries++ < ENTRY_LIMIT; inner++)
        done = take_entry(scripts, text_format(scripts, "%s/%s", name, *inner), depth + 1);
    return done;
}

static bool mentions(const struct script *script, const char *name)
{
    size_t size = strcspn(name, ".");
    const char *end = script->text + script->size;

    for (const char *at = script->text; size > 0 && (at = memmem(at, (size_t)(end - at), name, size)) != NULL;
         at++) {
        if (at > script->text && at[-1] != '\0' && strchr("\"'[", at[-1]) != NULL &&
            strchr("\"'./]", at[size]) != NULL)
            return true;
    }
    return false;
}

static struct scripts *find(TALLOC_CTX *owner, const char *app)
{
    struct scripts *scripts = must(talloc_zero(owner, struct scripts));

    scripts->folder = text_format(scripts, "%.*s", (int)(path_base(app) - app), app);

    char **beside = folder_list(scripts, scripts->folder, "");
    bool done = take_file(scripts, path_base(app));
    for (size_t i = 0; done && i < scripts->count; i++) {
        for (char **name = beside; done && *name != NULL; name++) {
            if (**name == '\0' || text_equal(*name, path_base(app)) ||
                !(is_lua_file(*name) || mentions(&scripts->files[i], *name)))
                continue;
            done = take_entry(scripts, text_copy(scripts, *name), 0);
            **name = '\0';
        }
    }
    /* require searches vendor/ for any name. It is taken last, so that it cannot use up ENTRY_LIMIT. */
    for (char **name = beside; done && *name != NULL; name++)
        done = !text_equal(*name, "vendor") || take_entry(scripts, "vendor", 0);
    if (!done)
        TALLOC_FREE(scripts);
    return scripts;
}

bool lua_files_copy(const char *app, const char *folder)
{
    struct scripts *scripts = find(NULL, app);
    bool done = scripts != NULL;

    for (size_t i = 0; done && i < scripts->count; i++) {
        const char *name = scripts->files[i].name;
        done =
            folder_make(text_format(scripts, "%s/%.*s", folder, (int)(path_base(name) - name), name), 0700) &&
            file_copy(text_format(scripts, "%s%s", scripts->folder, name),
                      text_format(scripts, "%s/%s", folder, name));
    }
    talloc_free(scripts);
    return done;
}

char *lua_files_digest(TALLOC_CTX *owner, const char *app)
{
    const struct scripts *scripts = find(owner, app);
    char *digest = scripts != NULL ? text_copy(owner, "") : NULL;

    for (size_t i = 0; scripts != NULL && i < scripts->count; i++) {
        const struct script *script = &scripts->files[i];
        uint64_t hash = 0xcbf29ce484222325;
        for (size_t at = 0; at < script->size; at++)
            hash = (hash ^ (uint8_t)script->text[at]) * 0x100000001b3;
        digest = must(talloc_asprintf_append_buffer(digest, "%s %" PRIx64 "\n", script->name, hash));
    }
    return digest;
}
