/* Collects the text of the files in a templates folder. The gem parses them. */
#include "control/config/templates.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"

/* The setting may name any folder by mistake, and the supervisor does nothing else while it reads. */
enum {
    FILE_LIMIT = 1 << 20,
    TOTAL_LIMIT = 16 << 20,
    ENTRY_LIMIT = 10000,
    DEPTH_LIMIT = 8
};

struct reading {
    TALLOC_CTX *scratch;
    const char *folder;
    json_t *texts;
    size_t bytes;
    int entries;
};

static bool is_template(const char *name)
{
    const char *dot = strrchr(name, '.');

    return text_equal(dot, ".html") || text_equal(dot, ".txt") || text_equal(dot, ".xml");
}

static bool read_template(struct reading *reading, const char *path)
{
    const char *name = path + strlen(reading->folder) + 1;
    size_t size;
    const char *text = file_read(reading->scratch, path, FILE_LIMIT, &size);

    if (text == NULL)
        return FAIL("cannot read the template %s: %s", path, failure());
    if ((reading->bytes += size) > TOTAL_LIMIT)
        return FAIL("the templates in %s are longer than %d bytes together", reading->folder, TOTAL_LIMIT);
    if (!file_check_utf8(path, text, size))
        return false;
    return json_object_set_new(reading->texts, name, json_string(text)) == 0 ||
           FAIL("the name of the template %s is not UTF-8",
                text_printable(reading->scratch, path, strlen(path)));
}

static bool is_folder(const char *path)
{
    struct stat status;

    return stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

static bool read_folder(struct reading *reading, const char *folder, int depth)
{
    bool done = true;

    if (depth > DEPTH_LIMIT)
        return FAIL("the templates in %s are more than %d folders deep", reading->folder, DEPTH_LIMIT);
    if (access(folder, R_OK | X_OK) != 0)
        return FAIL("cannot read the templates in %s: %s", folder, strerror(errno));
    for (char **name = folder_list(reading->scratch, folder, ""); done && *name != NULL; name++) {
        const char *path = text_format(reading->scratch, "%s/%s", folder, *name);
        if (++reading->entries > ENTRY_LIMIT)
            return FAIL("the templates folder %s holds more than %d files", reading->folder, ENTRY_LIMIT);
        if (is_folder(path))
            done = read_folder(reading, path, depth + 1);
        else if (is_template(*name))
            done = read_template(reading, path);
    }
    return done;
}

json_t *templates_read(TALLOC_CTX *owner, const json_t *settings)
{
    const char *app = json_text(settings, "app");
    const char *named = json_text(settings, "templates");
    char *scratch = text_copy(NULL, "");
    const char *usual =
        text_format(scratch, "%.*s%s.templates", (int)(path_base(app) - app), app, path_stem(scratch, app));
    struct reading reading = {scratch, named[0] != '\0' ? named : usual, json_owned(owner, json_object()), 0,
                              0};
    bool done =
        is_folder(reading.folder)
            ? read_folder(&reading, reading.folder, 0)
            : named[0] == '\0' || FAIL("the setting templates names %s, which is not a folder", named);

    talloc_free(scratch);
    return done ? reading.texts : NULL;
}
