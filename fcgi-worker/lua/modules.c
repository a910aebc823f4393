/* A gem reads the snapshot's copies of the files, under the names of the originals. */
#include "fcgi-worker/lua/modules.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "db/core/value.h"
#include "fcgi-worker/lua/reset.h"
#include "fcgi-worker/lua/seal.h"
#include "fcgi-worker/lua/tables.h"
#include "fcgi-worker/lua/watches.h"

#define VENDOR "vendor/"

/* In the registry: what libraries returned, as keys. */
#define LIBRARIES "gempool.libraries"
#define STANDARD_REQUIRE "gempool.require" /* Lua's own */

static int close_file(lua_State *L)
{
    return fclose(((luaL_Stream *)lua_touserdata(L, 1))->f) != 0 ? luaL_fileresult(L, false, NULL) : 0;
}

static void push_content(lua_State *L, const char *file, const char *source)
{
    luaL_Stream *stream = lua_newuserdatauv(L, sizeof *stream, 0);
    int holder = lua_gettop(L);
    luaL_Buffer content;

    stream->closef = NULL;
    luaL_setmetatable(L, LUA_FILEHANDLE);
    stream->f = fopen(file, "rbe");
    if (stream->f == NULL)
        luaL_error(L, "cannot read %s: %s", source, strerror(errno));
    stream->closef = close_file;
    lua_toclose(L, holder);
    luaL_buffinit(L, &content);
    for (size_t size = 1; size > 0; luaL_addsize(&content, size))
        size = fread(luaL_prepbuffer(&content), 1, LUAL_BUFFERSIZE, stream->f);
    if (ferror(stream->f))
        luaL_error(L, "cannot read %s: %s", source, strerror(errno));
    luaL_pushresult(&content);
    lua_closeslot(L, holder);
    lua_remove(L, holder);
}

/* Tells the log which words are the application's own. lua_dump gives each constant and name in a piece of
 * its own, and leaves the comments out. */
static int add_to_vocabulary(lua_State *L, const void *bytes, size_t size, void *data)
{
    (void)L;
    (void)data;
    BINDING.vocabulary_add(bytes, size);
    return 0;
}

static void load_as(lua_State *L, const char *file, const char *source, enum author author)
{
    size_t size;

    push_content(L, file, source);

    const char *text = lua_tolstring(L, -1, &size);
    const char *end = text + size;
    /* A string in another encoding would load, and then show in pages and JSON as base64. */
    int bad_line = BINDING.utf8_bad_line(text, size);
    if (bad_line != 0)
        luaL_error(
            L, "%s:%d: this line is not UTF-8: save the file as UTF-8, or write a string's bytes as \\xNN",
            source, bad_line);
    text += utf8_mark_size(text, size);
    if (text[0] == '#')
        text += strcspn(text, "\r\n");

    const char *name = lua_pushfstring(L, "@%s", source);
    kept_push(L, KEPT_OWN_FILES);
    if (author == BY_LIBRARY && memmem(text, (size_t)(end - text), "gempool", strlen("gempool")) != NULL)
        author = BY_APPLICATION;
    lua_pushinteger(L, author);
    lua_setfield(L, -2, name);
    if (luaL_loadbufferx(L, text, (size_t)(end - text), name, "t") != LUA_OK)
        lua_error(L);
    lua_dump(L, add_to_vocabulary, NULL, false);
    lua_replace(L, -4);
    lua_pop(L, 2);
}

void modules_load(lua_State *L, const char *file, const char *source)
{
    load_as(L, file, source, BY_APPLICATION);
}

static enum author author_of_chunk(lua_State *L, const char *name)
{
    kept_push(L, KEPT_OWN_FILES);

    enum author author =
        lua_getfield(L, -1, name) != LUA_TNIL ? (enum author)lua_tointeger(L, -1) : BY_SYSTEM;
    lua_pop(L, 2);
    return author;
}

enum author modules_author(lua_State *L, int index)
{
    lua_Debug about;

    if (lua_iscfunction(L, index))
        return BY_SYSTEM;
    lua_pushvalue(L, index);
    if (lua_isfunction(L, -1)) {
        lua_getinfo(L, ">S", &about);
        return about.source[0] == '@' ? author_of_chunk(L, about.source) : BY_APPLICATION;
    }
    luaL_getsubtable(L, LUA_REGISTRYINDEX, LIBRARIES);
    lua_insert(L, -2);

    bool is_library = lua_rawget(L, -2) != LUA_TNIL;
    lua_pop(L, 2);
    return is_library ? BY_LIBRARY : BY_APPLICATION;
}

/* Its upvalues are the folder to read and the folder to name, each with its final slash. */
static int search_beside(lua_State *L)
{
    static const char *const patterns[] = {"?.lua", "?/init.lua", VENDOR "?.lua", VENDOR "?/init.lua"};
    const char *path = luaL_gsub(L, luaL_checkstring(L, 1), ".", "/");

    for (size_t i = 0; i < sizeof patterns / sizeof patterns[0]; i++) {
        const char *name = luaL_gsub(L, patterns[i], "?", path);
        const char *file = lua_pushfstring(L, "%s%s", lua_tostring(L, lua_upvalueindex(1)), name);
        const char *source = lua_pushfstring(L, "%s%s", lua_tostring(L, lua_upvalueindex(2)), name);
        if (access(file, F_OK) == 0) {
            load_as(L, file, source, strncmp(name, VENDOR, strlen(VENDOR)) == 0 ? BY_SYSTEM : BY_LIBRARY);
            lua_insert(L, -2);
            return 2;
        }
        lua_pop(L, 3);
    }
    lua_pushfstring(L, "no file '%s%s.lua'", lua_tostring(L, lua_upvalueindex(2)), path);
    return 1;
}

void modules_give_to_library(lua_State *L, int table)
{
    luaL_getsubtable(L, LUA_REGISTRYINDEX, LIBRARIES);
    lua_pushvalue(L, table);
    lua_pushboolean(L, true);
    lua_rawset(L, -3);
    lua_pop(L, 1);
}

bool modules_keep_if_loading(lua_State *L, int index)
{
    if (!modules_is_loading(L))
        return false;
    own_push(L, OWN_REQUIRED);
    lua_pushvalue(L, index);
    lua_rawseti(L, -2, (lua_Integer)lua_rawlen(L, -2) + 1);
    lua_pop(L, 1);
    return true;
}

/* Calls Lua's require, argument 1, with a name. If that loads a file, it notes whose the module is. */
static int require_and_note(lua_State *L)
{
    lua_call(L, 1, 2);
    if (lua_type(L, 2) != LUA_TSTRING) {
        lua_settop(L, 1);
        return 1;
    }

    enum author author = author_of_chunk(L, lua_pushfstring(L, "@%s", lua_tostring(L, 2)));
    if (author == BY_SYSTEM)
        library_settings_add(L, 1);
    else if (author == BY_LIBRARY && lua_istable(L, 1))
        modules_give_to_library(L, 1);
    lua_settop(L, 2);
    return 2;
}

/* Modules that it has loaded stay loaded even if a later one fails, so they are frozen either way. */
static int require_in_handler(lua_State *L)
{
    int made = 1;
    int before = 2;

    lua_newtable(L);
    watches_push_present(L);
    lua_pushcfunction(L, require_and_note);
    lua_rotate(L, 1, 3);
    lua_pushvalue(L, made);
    own_set(L, OWN_REQUIRED);
    run_of(L)->is_requiring = true;

    int status = lua_pcall(L, 2, LUA_MULTRET, 0);
    run_of(L)->is_requiring = false;
    own_clear(L, OWN_REQUIRED);
    watches_accept_changes(L, before, made);
    seal_freeze(L, made);
    return status == LUA_OK ? lua_gettop(L) - before : lua_error(L);
}

static bool is_in(lua_State *L, const char *table, const char *name)
{
    lua_getfield(L, LUA_REGISTRYINDEX, table);
    lua_getfield(L, -1, name);

    bool found = lua_toboolean(L, -1);
    lua_pop(L, 2);
    return found;
}

/* Whether this attempt has assigned the module's place in package.loaded, as it does to load it again. */
static bool is_unloaded(lua_State *L, const char *name)
{
    lua_getfield(L, LUA_REGISTRYINDEX, LUA_LOADED_TABLE);

    bool saved = reset_is_saved(L, contents_push(L, -1), name);
    lua_pop(L, 2);
    return saved;
}

/* Its upvalue is Lua's own. */
int modules_require(lua_State *L)
{
    const struct vm *vm = vm_of(L);
    const char *name = luaL_checkstring(L, 1);

    lua_settop(L, 1);
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_insert(L, 1);
    if (vm->loading || vm->is_shell || is_in(L, LUA_LOADED_TABLE, name) || modules_is_loading(L))
        return require_and_note(L);
    if (!is_in(L, LUA_PRELOAD_TABLE, name) && !is_unloaded(L, name))
        return require_in_handler(L);

    /* A handler may have made the loader, or be loading a second copy, so this lasts only for the attempt. */
    lua_call(L, 1, LUA_MULTRET);
    return lua_gettop(L);
}

static void push_folder(lua_State *L, const char *file)
{
    const char *slash = strrchr(file, '/');

    if (slash != NULL)
        lua_pushlstring(L, file, (size_t)(slash + 1 - file));
    else
        lua_pushliteral(L, "./");
}

void modules_look_beside(lua_State *L, const char *file, const char *source)
{
    int package = lua_gettop(L) + 1;
    int searchers = package + 1;

    lua_getglobal(L, "package");
    lua_getfield(L, package, "searchers");
    for (lua_Integer i = (lua_Integer)lua_rawlen(L, searchers); i > 1; i--) {
        lua_rawgeti(L, searchers, i);
        lua_rawseti(L, searchers, i + 1);
    }
    push_folder(L, file);
    push_folder(L, source);
    lua_pushcclosure(L, search_beside, 2);
    lua_rawseti(L, searchers, 2);

    push_folder(L, file);
    lua_pushliteral(L, "?.so;");
    lua_getfield(L, package, "cpath");
    lua_concat(L, 3);
    lua_setfield(L, package, "cpath");
    lua_settop(L, package - 1);
}

void modules_run_application(lua_State *L, const char *file, const char *source)
{
    struct vm *vm = vm_of(L);

    modules_look_beside(L, file, source);
    lua_getglobal(L, "require");
    lua_pushvalue(L, -1);
    lua_setfield(L, LUA_REGISTRYINDEX, STANDARD_REQUIRE);
    lua_pushcclosure(L, modules_require, 1);
    lua_setglobal(L, "require");
    modules_load(L, file, source);
    vm->loading = true;
    vm_call(L, 0, 0);
    vm->loading = false;
}

/* Pops a table, and adds its values to the list under it. */
static void add_values(lua_State *L)
{
    for (lua_pushnil(L); lua_next(L, -2);)
        lua_rawseti(L, -4, (lua_Integer)lua_rawlen(L, -4) + 1);
    lua_pop(L, 1);
}

/* Lua's require reads package.searchers raw. Its one upvalue is where it finds them. */
static void show_require_the_searchers(lua_State *L, int searchers)
{
    lua_getfield(L, LUA_REGISTRYINDEX, STANDARD_REQUIRE);
    lua_createtable(L, 0, 1);
    contents_push(L, searchers);
    lua_setfield(L, -2, "searchers");
    lua_setupvalue(L, -2, 1);
    lua_pop(L, 1);
}

void modules_freeze(lua_State *L)
{
    int roots = lua_gettop(L) + 1;

    lua_newtable(L);
    kept_push(L, KEPT_DECLARATIONS);
    add_values(L);
    kept_push(L, KEPT_CLASSES);
    add_values(L);
    for (int i = 0; i < 2; i++) {
        kept_push(L, i == 0 ? KEPT_ARRAY_MARK : KEPT_DICT_MARK);
        lua_rawseti(L, roots, (lua_Integer)lua_rawlen(L, roots) + 1);
    }
    lua_getfield(L, LUA_REGISTRYINDEX, LUA_PRELOAD_TABLE);
    lua_getfield(L, LUA_REGISTRYINDEX, LUA_LOADED_TABLE);
    lua_getfield(L, -1, "package");
    lua_getfield(L, -1, "searchers");

    int searchers = lua_gettop(L);
    for (int table = roots + 1; table <= searchers; table++) {
        lua_pushvalue(L, roots);
        lua_pushvalue(L, table);
        add_values(L);
        lua_pop(L, 1);
        seal_package_table(L, table);
    }
    show_require_the_searchers(L, searchers);
    seal_freeze(L, roots);
    lua_settop(L, roots - 1);
}
