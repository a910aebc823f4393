/* Copies frames and locals out of Lua, since its errors unwind before the server's handlers see them. */
#include "fcgi-worker/lua/trace.h"

#include <inttypes.h>
#include <stdarg.h>

#include "db/log/secrets.h"
#include "fcgi-worker/lua/proxy.h"
#include "fcgi-worker/lua/tables.h"

enum {
    FRAME_LIMIT = 40,
    LOCAL_LIMIT = 30,
    VALUE_SIZE = 240,
    MEMBER_LIMIT = 8,
    STACK_NEEDED = 8
};

struct variable {
    const char *name;
    const char *value;
};

struct traced_frame {
    const char *function;
    const char *file; /* NULL for a C function */
    int line;
    int count;
    struct variable locals[LOCAL_LIMIT];
};

struct trace {
    int count;
    const char *position;
    struct traced_frame frames[FRAME_LIMIT];
};

__attribute__((format(printf, 3, 4))) static void append(char *text, size_t size, const char *format, ...)
{
    size_t used = strlen(text);
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text + used, size - used, format, arguments);
    va_end(arguments);
}

static void append_briefly(lua_State *L, int index, char *text, size_t size)
{
    gem_object *object = proxy_object(L, index);

    if (object != NULL)
        append(text, size, "<object %" PRIu64 ">", gem_id(object));
    else if (lua_isinteger(L, index))
        append(text, size, LUA_INTEGER_FMT, lua_tointeger(L, index));
    else if (lua_type(L, index) == LUA_TNUMBER)
        append(text, size, LUA_NUMBER_FMT, lua_tonumber(L, index));
    else if (lua_type(L, index) == LUA_TSTRING)
        append(text, size, "\"%s\"", lua_tostring(L, index));
    else if (lua_isboolean(L, index))
        append(text, size, lua_toboolean(L, index) ? "true" : "false");
    else
        append(text, size, lua_isnil(L, index) ? "%s" : "<%s>", luaL_typename(L, index));
}

static void append_members(lua_State *L, int index, char *text, size_t size)
{
    int top = lua_gettop(L);
    int contents = contents_push(L, index);

    append(text, size, "{");
    lua_pushnil(L);
    for (int count = 0; lua_next(L, contents); count++, lua_pop(L, 1)) {
        size_t name_size = 0;
        const char *name = lua_type(L, -2) == LUA_TSTRING ? lua_tolstring(L, -2, &name_size) : NULL;

        append(text, size, "%s%s", count > 0 ? ", " : "", count == MEMBER_LIMIT ? "..." : "");
        if (count == MEMBER_LIMIT)
            break;
        if (name != NULL) {
            append(text, size, "%s = ", name);
        } else if (!lua_isinteger(L, -2) || lua_tointeger(L, -2) != count + 1) {
            append(text, size, "[");
            append_briefly(L, lua_gettop(L) - 1, text, size);
            append(text, size, "] = ");
        }
        if (name != NULL && BINDING.is_secret_name(name, name_size))
            append(text, size, MASK);
        else
            append_briefly(L, lua_gettop(L), text, size);
    }
    append(text, size, "}");
    lua_settop(L, top);
}

void trace_describe(lua_State *L, int index, char *text, size_t size)
{
    index = lua_absindex(L, index);
    text[0] = '\0';
    if (lua_istable(L, index) && proxy_object(L, index) == NULL)
        append_members(L, index, text, size);
    else
        append_briefly(L, index, text, size);
}

static void take_locals(lua_State *L, const lua_Debug *source, struct trace *trace,
                        struct traced_frame *frame)
{
    char value[VALUE_SIZE];
    const char *name;

    for (int n = 1; frame->count < LOCAL_LIMIT && (name = lua_getlocal(L, source, n)) != NULL; n++) {
        /* The compiler's own have names such as "(for state)". */
        if (name[0] != '(') {
            trace_describe(L, -1, value, sizeof value);
            struct variable local = {talloc_strdup(trace, name), talloc_strdup(trace, value)};
            if (local.name != NULL && local.value != NULL)
                frame->locals[frame->count++] = local;
        }
        lua_pop(L, 1);
    }
}

struct trace *trace_take(lua_State *L, int level)
{
    struct trace *trace = talloc_zero(NULL, struct trace);
    bool has_room = lua_checkstack(L, STACK_NEEDED);
    lua_Debug source;

    for (; trace != NULL && trace->count < FRAME_LIMIT && lua_getstack(L, level, &source); level++) {
        struct traced_frame *frame = &trace->frames[trace->count];
        lua_getinfo(L, "Sln", &source);

        bool in_c = source.what[0] == 'C';
        if (in_c && source.name == NULL)
            continue;
        trace->count++;
        frame->function = source.name != NULL ? talloc_strdup(trace, source.name)
                          : source.what[0] == 'm'
                              ? "main chunk"
                              : talloc_asprintf(trace, "function of line %d", source.linedefined);
        if (in_c)
            continue;
        frame->file = talloc_strdup(trace, source.source[0] == '@' ? source.source + 1 : source.short_src);
        frame->line = source.currentline;
        if (trace->position == NULL)
            trace->position = talloc_asprintf(trace, "%s:%d", source.short_src, source.currentline);
        if (has_room)
            take_locals(L, &source, trace, frame);
    }
    return trace;
}

void trace_supply(const struct trace *trace, struct frame_sink *sink)
{
    for (int i = 0; trace != NULL && i < trace->count; i++) {
        const struct traced_frame *frame = &trace->frames[i];
        BINDING.stack_add_frame(sink, frame->function, frame->file, frame->line);
        for (int j = 0; j < frame->count; j++)
            BINDING.stack_add_variable(sink, frame->locals[j].name, frame->locals[j].value);
    }
}

void trace_print(const struct trace *trace, FILE *output)
{
    for (int i = 0; trace != NULL && i < trace->count; i++) {
        const struct traced_frame *frame = &trace->frames[i];
        if (frame->file != NULL && frame->function != NULL)
            fprintf(output, "  %s at %s:%d\n", frame->function, frame->file, frame->line);
    }
}

const char *trace_position(const struct trace *trace)
{
    return trace != NULL ? trace->position : NULL;
}
