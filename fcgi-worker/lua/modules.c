/* A gem reads the snapshot's copies of the files, under the names of the originals. */
#include "fcgi-worker/lua/modules.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "fcgi-worker/lua/encoding.h"
#include "fcgi-worker/lua/seal.h"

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

void modules_load(lua_State *L, const char *file, const char *source)
{
    size_t size;

    push_content(L, file, source);

    const char *text = lua_tolstring(L, -1, &size);
    const char *end = text + size;
    if (strncmp(text, "\xff\xfe", 2) == 0 || strncmp(text, "\xfe\xff", 2) == 0)
        luaL_error(L, "%s is in UTF-16: save it as UTF-8", source);
    if (strncmp(text, "\xef\xbb\xbf", 3) == 0)
        text += 3;
    if (text[0] == '#')
        text += strcspn(text, "\r\n");

    const char *name = lua_pushfstring(L, "@%s", source);
    kept_push(L, KEPT_OWN_FILES);
    lua_pushboolean(L, true);
    lua_setfield(L, -2, name);
    if (luaL_loadbufferx(L, text, (size_t)(end - text), name, "t") != LUA_OK)
        lua_error(L);
    encoding_check(L, source, text, (size_t)(end - text));
    lua_replace(L, -4);
    lua_pop(L, 2);
}

/* Its upvalues are the folder to read and the folder to name, each with its final slash. */
static int search_beside(lua_State *L)
{
    static const char *const endings[] = {".lua", "/init.lua"};
    const char *path = luaL_gsub(L, luaL_checkstring(L, 1), ".", "/");

    for (size_t i = 0; i < sizeof endings / sizeof endings[0]; i++) {
        const char *file =
            lua_pushfstring(L, "%s%s%s", lua_tostring(L, lua_upvalueindex(1)), path, endings[i]);
        const char *source =
            lua_pushfstring(L, "%s%s%s", lua_tostring(L, lua_upvalueindex(2)), path, endings[i]);
        if (access(file, F_OK) == 0) {
            modules_load(L, file, source);
            lua_insert(L, -2);
            return 2;
        }
    }
    lua_pushfstring(L, "no file '%s%s.lua'", lua_tostring(L, lua_upvalueindex(2)), path);
    return 1;
}

static void exempt(lua_State *L, int index)
{
    kept_push(L, KEPT_EXEMPT);
    lua_pushvalue(L, index);
    lua_pushboolean(L, true);
    lua_rawset(L, -3);
    lua_pop(L, 1);
}

/* Its upvalue is Lua's own, which returns the file too, the first time. */
int modules_require(lua_State *L)
{
    const struct vm *vm = vm_of(L);

    lua_settop(L, 1);
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_insert(L, 1);
    lua_call(L, 1, 2);
    if (lua_type(L, 2) != LUA_TSTRING) {
        lua_settop(L, 1);
        return 1;
    }
    kept_push(L, KEPT_OWN_FILES);
    lua_pushfstring(L, "@%s", lua_tostring(L, 2));
    if (lua_rawget(L, -2) == LUA_TNIL)
        exempt(L, 1);
    else if (!vm->loading && !vm->is_shell)
        seal_freeze(L, 1);
    lua_settop(L, 2);
    return 2;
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

void modules_freeze(lua_State *L)
{
    /* require goes on using the table package, and not through its metamethods. */
    lua_getfield(L, LUA_REGISTRYINDEX, LUA_LOADED_TABLE);
    exempt(L, lua_gettop(L));
    lua_getfield(L, -1, "package");
    exempt(L, lua_gettop(L));
    lua_newtable(L);
    lua_pushvalue(L, -3);
    add_values(L);
    kept_push(L, KEPT_DECLARATIONS);
    add_values(L);
    kept_push(L, KEPT_CLASSES);
    add_values(L);
    seal_freeze(L, -1);
    lua_pop(L, 3);
}
