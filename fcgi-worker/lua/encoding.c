/* Lua's own parser tells strings from comments: blanking bytes changes the compiled code only in a string. */
#include "fcgi-worker/lua/encoding.h"

struct dump {
    luaL_Buffer code;
    bool begun;
};

/* The buffer takes the top of the stack, where the function has to be until the dump has begun. */
static int add_piece(lua_State *L, const void *piece, size_t size, void *data)
{
    struct dump *dump = data;

    if (!dump->begun)
        luaL_buffinit(L, &dump->code);
    dump->begun = true;
    luaL_addlstring(&dump->code, piece, size);
    return 0;
}

/* Pushes the code, compiled once the lines that are not UTF-8 have been made ASCII up to that offset. */
static void push_code(lua_State *L, const char *text, size_t size, size_t blanked)
{
    struct dump dump = {.begun = false};
    char *copy = memcpy(lua_newuserdatauv(L, size, 0), text, size);

    for (size_t start = 0, end = 0; start < blanked; start = ++end) {
        while (end < size && text[end] != '\n')
            end++;
        if (BINDING.utf8_valid(text + start, end - start))
            continue;
        for (size_t i = start; i < end && i < blanked; i++) {
            if ((unsigned char)text[i] >= 0x80)
                copy[i] = '?';
        }
    }
    if (luaL_loadbufferx(L, copy, size, "=copy", "t") != LUA_OK)
        lua_error(L);
    lua_dump(L, add_piece, &dump, true);
    luaL_pushresult(&dump.code);
    lua_replace(L, -3);
    lua_pop(L, 1);
}

/* The code as it was written is on top. */
static bool blanking_matters(lua_State *L, const char *text, size_t size, size_t blanked)
{
    push_code(L, text, size, blanked);

    bool matters = !lua_rawequal(L, -1, -2);
    lua_pop(L, 1);
    return matters;
}

void encoding_check(lua_State *L, const char *source, const char *text, size_t size)
{
    if (BINDING.utf8_valid(text, size))
        return;
    luaL_checkstack(L, LUA_MINSTACK, NULL);
    push_code(L, text, size, 0);
    if (!blanking_matters(L, text, size, size)) {
        lua_pop(L, 1);
        return;
    }

    size_t harmless = 0;
    for (size_t harmful = size; harmful - harmless > 1;) {
        size_t middle = harmless + (harmful - harmless) / 2;
        if (blanking_matters(L, text, size, middle))
            harmful = middle;
        else
            harmless = middle;
    }

    int line = 1;
    for (size_t i = 0; i < harmless; i++)
        line += text[i] == '\n';
    luaL_error(L, "%s:%d: this string is not UTF-8: save the file as UTF-8, or write its bytes as \\xNN",
               source, line);
}
