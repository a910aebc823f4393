/*
 * Makes a list of a queue's tasks. A queue may hold a million, which is more than Lua has room for, so a long
 * list reads a page at a time. It remembers the ids that it has read, so that cancelling tasks while going
 * through it moves none to another position.
 */
#include "fcgi-worker/lua/task_list.h"

#include <stdio.h>

#include "fcgi-worker/lua/arguments.h"
#include "fcgi-worker/lua/proxy.h"

#define LONG_LIST "gempool.task_list"

enum {
    LONGEST_PLAIN_LIST = 10000,
    PAGE_SIZE = 1000
};

/* Its user value is the pages that have been read, each a userdata of PAGE_SIZE handles. */
struct long_list {
    struct login *login;
    gem_object *tasks;
    lua_Integer length;
    lua_Integer read;
    char last_key[64];
};

static void read_page(lua_State *L, struct long_list *list, int pages)
{
    gem_object **page = lua_newuserdatauv(L, PAGE_SIZE * sizeof(gem_object *), 0);
    gem_cursor *each = gem_scan_where(gem_scan(list->tasks), GEM_AFTER, (const char *)list->last_key);
    struct long_list next = *list;
    int count = 0;

    while (count < PAGE_SIZE && gem_next(each)) {
        page[count++] = gem_as_object(gem_cursor_value(each));
        snprintf(next.last_key, sizeof next.last_key, "%s", gem_as_string(gem_cursor_key(each)));
    }
    next.read += count;
    /* Tasks that have not been read yet may have left the queue since the list was made. */
    if (count == PAGE_SIZE)
        gem_cursor_close(each);
    else if (next.read < next.length)
        next.length = next.read;
    lua_rawseti(L, pages, list->read / PAGE_SIZE + 1);
    *list = next;
}

static int push_task_at(lua_State *L, lua_Integer position)
{
    struct long_list *list = luaL_checkudata(L, 1, LONG_LIST);

    vm_use(vm_of(L), list->login);
    lua_getiuservalue(L, 1, 1);

    int pages = lua_gettop(L);
    while (position <= list->length && position > list->read)
        read_page(L, list, pages);
    if (position < 1 || position > list->length)
        return proxy_push(L, NULL);
    lua_rawgeti(L, pages, (position - 1) / PAGE_SIZE + 1);

    gem_object *task = ((gem_object **)lua_touserdata(L, -1))[(position - 1) % PAGE_SIZE];
    lua_pop(L, 2);
    return proxy_push(L, task);
}

static int get_element(lua_State *L)
{
    return push_task_at(L, lua_type(L, 2) == LUA_TNUMBER ? lua_tointeger(L, 2) : 0);
}

static int get_length(lua_State *L)
{
    return return_integer(L, ((const struct long_list *)luaL_checkudata(L, 1, LONG_LIST))->length);
}

static int get_next(lua_State *L)
{
    lua_Integer position = (lua_Integer)((lua_Unsigned)luaL_checkinteger(L, 2) + 1);

    lua_pushinteger(L, position);
    push_task_at(L, position);
    return lua_isnil(L, -1) ? 1 : 2;
}

static int begin_pairs(lua_State *L)
{
    vm_push_function(L, get_next, 0);
    lua_pushvalue(L, 1);
    lua_pushinteger(L, 0);
    return 3;
}

void task_list_open(lua_State *L)
{
    static const luaL_Reg metamethods[] = {
        {"__index", get_element}, {"__len", get_length}, {"__pairs", begin_pairs}, {0}};

    luaL_newmetatable(L, LONG_LIST);
    vm_add_functions(L, metamethods);
    lua_pop(L, 1);
}

int task_list_push(lua_State *L, gem_object *tasks)
{
    lua_Integer length = gem_size(tasks);
    lua_Integer position = 0;

    if (length > LONGEST_PLAIN_LIST) {
        struct long_list *list = lua_newuserdatauv(L, sizeof *list, 1);
        *list = (struct long_list){.login = vm_of(L)->login, .tasks = tasks, .length = length};
        luaL_setmetatable(L, LONG_LIST);
        lua_newtable(L);
        lua_setiuservalue(L, -2, 1);
        return 1;
    }
    lua_createtable(L, (int)length, 0);
    for (gem_cursor *each = gem_scan(tasks); gem_next(each);) {
        proxy_push(L, gem_as_object(gem_cursor_value(each)));
        lua_rawseti(L, -2, ++position);
    }
    /* So that an empty one is [] in JSON. */
    kept_push(L, KEPT_ARRAY_MARK);
    lua_setmetatable(L, -2);
    return 1;
}
