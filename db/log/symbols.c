/* Reads debugging information with libdw, which is loaded on first use: an idle gem does not pay for it. */
#include "db/log/symbols.h"

#include <dlfcn.h>
#include <dwarf.h>
#include <elfutils/libdwfl.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "db/core/log.h"

#define LIBDW "libdw.so.1"

/* clang-format off */
#define LIBDW_FUNCTIONS(each)                                                                                \
    each(dwfl_begin) each(dwfl_end) each(dwfl_report_elf) each(dwfl_report_end) each(dwfl_module_addrname)   \
    each(dwfl_module_nextcu) each(dwarf_haspc) each(dwarf_getsrc_die) each(dwarf_linesrc) each(dwarf_lineno) \
    each(dwarf_getscopes) each(dwarf_getscopes_die) each(dwarf_tag) each(dwarf_diename) each(dwarf_attr)     \
    each(dwarf_formudata) each(dwarf_formstring) each(dwarf_getsrcfiles) each(dwarf_filesrc)
/* clang-format on */
#define DECLARE(name) __typeof__(name) *(name);
#define LOAD(name) complete &= load_function(library, #name, &dw.name);

enum {
    MODULE_LIMIT = 256,
    CACHE_SIZE = 1021
};

struct module {
    char *path;
    Dwfl *session;
    Dwfl_Module *code; /* NULL if it cannot be read */
};

struct answer {
    const struct module *module;
    uint64_t address;
    struct places places;
};

static struct {
    LIBDW_FUNCTIONS(DECLARE)
} dw;

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct module modules[MODULE_LIMIT];
static size_t module_count;
static struct answer *cache;

static bool load_function(void *library, const char *name, void *pointer)
{
    void *function = library != NULL ? dlsym(library, name) : NULL;

    memcpy(pointer, &function, sizeof function);
    return function != NULL;
}

static bool load_libdw(void)
{
    static bool tried;
    static bool complete;

    if (!tried) {
        void *library = dlopen(LIBDW, RTLD_NOW | RTLD_LOCAL);
        tried = complete = true;
        LIBDW_FUNCTIONS(LOAD)
        if (!complete)
            log_warning("stacks will have no files or lines: cannot load " LIBDW);
    }
    return complete;
}

/* The search for separate debugging files would read libc's, which is slow, and may ask a server. */
static int find_no_more(Dwfl_Module *module, void **data, const char *name, Dwarf_Addr base, const char *file,
                        const char *link, GElf_Word checksum, char **found)
{
    (void)module, (void)data, (void)name, (void)base, (void)file, (void)link, (void)checksum, (void)found;
    return -1;
}

static const struct module *open_module(const char *path)
{
    static const Dwfl_Callbacks callbacks = {.find_debuginfo = find_no_more};

    for (size_t i = 0; i < module_count; i++) {
        if (strcmp(modules[i].path, path) == 0)
            return &modules[i];
    }
    if (module_count == MODULE_LIMIT || !load_libdw())
        return NULL;

    struct module *module = &modules[module_count++];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    *module = (struct module){must(strdup(path)), must(dw.dwfl_begin(&callbacks)), NULL};
    if (fd >= 0 && (module->code = dw.dwfl_report_elf(module->session, path, path, fd, 0, true)) == NULL)
        close(fd);
    dw.dwfl_report_end(module->session, NULL, NULL);
    return module;
}

static Dwarf_Word number_of(Dwarf_Die *die, unsigned name)
{
    Dwarf_Attribute attribute;
    Dwarf_Word number = 0;

    dw.dwarf_formudata(dw.dwarf_attr(die, name, &attribute), &number);
    return number;
}

/* Names the innermost place, and adds one for each call that it was inlined at. */
static void follow_inlines(Dwarf_Die *unit, Dwarf_Addr address, struct places *places)
{
    Dwarf_Die *inner = NULL;
    Dwarf_Die *scopes = NULL;
    Dwarf_Files *files = NULL;
    /* Past an inlined function, dwarf_getscopes goes on where that was defined, not where it was called. */
    int count = dw.dwarf_getscopes(unit, address, &inner) > 0 ? dw.dwarf_getscopes_die(inner, &scopes) : 0;

    dw.dwarf_getsrcfiles(unit, &files, NULL);
    for (int i = 0; i < count; i++) {
        struct place *place = &places->at[places->count - 1];
        int tag = dw.dwarf_tag(&scopes[i]);
        if (tag != DW_TAG_subprogram && tag != DW_TAG_inlined_subroutine)
            continue;
        place->function = dw.dwarf_diename(&scopes[i]);
        if (tag == DW_TAG_subprogram)
            break;
        if (places->count < INLINE_LIMIT)
            places->count++;
        places->at[places->count - 1] = (struct place){
            NULL, place->folder, dw.dwarf_filesrc(files, number_of(&scopes[i], DW_AT_call_file), NULL, NULL),
            (int)number_of(&scopes[i], DW_AT_call_line)};
    }
    free(inner);
    free(scopes);
}

static struct places look_up(Dwfl_Module *code, uint64_t address)
{
    struct places places = {1, {{.function = dw.dwfl_module_addrname(code, address)}}};
    Dwarf_Attribute attribute;
    Dwarf_Die *unit = NULL;
    Dwarf_Addr bias = 0;

    /* Not dwfl_module_addrdie, which needs a table that clang leaves out. */
    do
        unit = dw.dwfl_module_nextcu(code, unit, &bias);
    while (unit != NULL && dw.dwarf_haspc(unit, address - bias) <= 0);

    Dwarf_Line *line = unit != NULL ? dw.dwarf_getsrc_die(unit, address - bias) : NULL;
    if (line != NULL) {
        places.at[0].folder = dw.dwarf_formstring(dw.dwarf_attr(unit, DW_AT_comp_dir, &attribute));
        places.at[0].file = dw.dwarf_linesrc(line, NULL, NULL);
        dw.dwarf_lineno(line, &places.at[0].line);
        follow_inlines(unit, address - bias, &places);
    }
    return places;
}

struct places symbols_find(const char *module, uint64_t address)
{
    struct places places = {.count = 1};

    pthread_mutex_lock(&mutex);
    const struct module *opened = open_module(module);
    if (opened != NULL && opened->code != NULL) {
        if (cache == NULL)
            cache = must(calloc(CACHE_SIZE, sizeof *cache));
        struct answer *answer = &cache[address % CACHE_SIZE];
        if (answer->module != opened || answer->address != address)
            *answer = (struct answer){opened, address, look_up(opened->code, address)};
        places = answer->places;
    }
    pthread_mutex_unlock(&mutex);
    return places;
}

/* Takes each "name/.." out of an absolute path, as a build in a folder of its own leaves them. */
static void shorten(char *path)
{
    for (char *up; (up = strstr(path, "/../")) != NULL && up > path;) {
        char *parent = memrchr(path, '/', (size_t)(up - path));
        if (parent == NULL || up[-1] == '.')
            return;
        memmove(parent, up + 3, strlen(up + 3) + 1);
    }
}

const char *place_path(const struct place *place, char *room, size_t size)
{
    if (place->file == NULL)
        return NULL;
    if (place->file[0] == '/' || place->folder == NULL)
        snprintf(room, size, "%s", place->file);
    else
        snprintf(room, size, "%s/%s", place->folder, place->file);
    shorten(room);
    return room;
}

void symbols_forget(void)
{
    while (module_count > 0) {
        const struct module *module = &modules[--module_count];
        dw.dwfl_end(module->session);
        free(module->path);
    }
    free(cache);
    cache = NULL;
}
