/*
 * One Lua state, and the crossings between it and C.
 *
 * Lua and gempool both unwind by longjmp, and neither may jump over the other's frames. C calls Lua only
 * through vm_enter or vm_call_back, which put up a barrier. Lua calls C only through functions made by
 * vm_push_function, each of which is where that barrier lands. Such a function may use both APIs freely, but
 * must run Lua code only through vm_call or vm_to_text, or as the last thing it does.
 */
#ifndef FCGI_WORKER_LUA_VM_H
#define FCGI_WORKER_LUA_VM_H

#include <gempool.h>
#include <lauxlib.h>
#include <lua.h>
#include <sys/types.h>

#include "fcgi-worker/gem/binding_api.h"
#include "fcgi-worker/lua/limits.h"

#define LUA_ERROR "LuaError" /* the class of an error that Lua code made */

/* Values that the binding keeps in the registry. */
enum kept {
    KEPT_GEM,        /* the module */
    KEPT_CLASSES,    /* by name */
    KEPT_ARRAY_MARK, /* the metatables of gem.array() and gem.dict() */
    KEPT_DICT_MARK,
    KEPT_NEXT_PLAIN,   /* the iterator that pairs gives a plain table */
    KEPT_DECLARATIONS, /* the application's functions, in order */
    KEPT_OWN_FILES,    /* the names of the application's chunks, as keys */
    KEPT_EXEMPT,       /* tables that are never frozen, as keys */
    KEPT_WATCHED,      /* upvalues that a handler might assign */
    KEPT_REQUEST,
    KEPT_PARAMS,
    KEPT_FIELDS, /* of the request, set by the application; or false */
    KEPT_TABLES, /* its parameters that are tables; or false */
    KEPT_FORKED, /* what a task's forked step returned */
    KEPT_EVENTS, /* the list being gathered */
    KEPT_ERROR,  /* the error that left Lua last */
    KEPT_COUNT
};

/* What belongs to one session. A gem's Lua state has one login, which stands for whatever session is current.
 */
struct login {
    gem_session *session;
    dev_t device; /* these two tell its home from others, in the shell */
    ino_t inode;
    bool closed;
    int proxies; /* these three are references into the registry */
    int metatable;
    int undo;
    lua_Integer undo_count;
};

/* One crossing into Lua. */
struct entry {
    struct barrier barrier;
    struct entry *outer;
    lua_State *thread; /* whose C function is running */
    struct vm *vm;
    void *data;
    struct buffer text; /* JSON being written */
    int handler_index;
    int status;
};

struct vm {
    lua_State *main;
    lua_State *volatile running; /* read by a signal handler */
    struct entry *entry;         /* the innermost, or NULL */
    int kept[KEPT_COUNT];
    struct limits limits;

    bool is_shell; /* nothing is frozen or limited, and there may be many sessions */
    bool loading;
    const char *application; /* in the shell: the one whose tasks are meant, or NULL */
    gem_request *request;
    bool request_has_fields;
    lua_Integer watched;
    lua_Integer watched_for_good; /* the first of those; the rest are for this attempt */

    struct login *login;  /* of the running function */
    struct login *usual;  /* of functions whose first argument is no object */
    struct login *forced; /* of the next function, whatever its arguments */

    gem_exception caught;  /* the last exception that became a Lua error */
    gem_exception failure; /* the last Lua error that became an exception */
    struct trace *trace;   /* where that happened */
    bool raising;          /* it is being raised, so its trace is the stack to save */
    bool carrying;         /* it has come back into Lua, further out */

    struct vm *next_idle;
};

static inline struct vm *vm_of(lua_State *L)
{
    return *(struct vm **)lua_getextraspace(L);
}

static inline int kept_push(lua_State *L, enum kept which)
{
    return lua_rawgeti(L, LUA_REGISTRYINDEX, vm_of(L)->kept[which]);
}

/* Pops a value. It allocates nothing. */
static inline void kept_set(lua_State *L, enum kept which)
{
    lua_rawseti(L, LUA_REGISTRYINDEX, vm_of(L)->kept[which]);
}

/* vm.c */

/* A state with the standard libraries and the module gempool. It lasts as long as the process. */
struct vm *vm_new(bool is_shell);

/* As vm_enter, but it returns false after an exception, whose message then has its position and its hint. */
bool vm_attempt(struct vm *vm, lua_CFunction body, void *data, gem_exception *failure);

/* boundary.c */

/* Runs body, which finds data by vm_data. A Lua error comes out as an exception. */
void vm_enter(struct vm *vm, lua_CFunction body, void *data);

static inline void *vm_data(lua_State *L)
{
    return vm_of(L)->entry->data;
}

/* A gem_callback whose data is the running lua_State. It replaces the function on top with its results. */
void vm_call_back(void *thread);

/* As lua_pushcclosure and luaL_setfuncs. The function's own upvalues begin at 2. */
void vm_push_function(lua_State *L, lua_CFunction function, int upvalues);
void vm_add_functions(lua_State *L, const luaL_Reg *functions);

/* Whether a value is one of those. */
bool vm_is_guarded(lua_State *L, int index);

/* Runs a function as those are run: for a hook. */
int vm_guarded(lua_State *L, lua_CFunction function);

/* As lua_call and luaL_tolstring. */
void vm_call(lua_State *L, int arguments, int results);
const char *vm_to_text(lua_State *L, int index);

/* Whether the error in flight is one that nothing in Lua may catch. */
static inline bool vm_is_unwinding(const struct vm *vm)
{
    return (vm->entry != NULL && vm->entry->barrier.bound_for != NULL) || vm->limits.refused;
}

/* Throws that error on, if there is one. */
void vm_stop_if_unwinding(lua_State *L);

/* Makes an exception of an error value. */
void vm_read_error(lua_State *L, int index, gem_exception *exception);

/* Makes a login's session current, in the shell. */
void vm_use(struct vm *vm, struct login *login);

/* Each adds its functions to the module, which is on top of the stack. */
void catch_open(lua_State *L);
void clients_open(lua_State *L);
void continuations_open(lua_State *L);
void events_open(lua_State *L);
void locks_open(lua_State *L);
void objects_open(lua_State *L);
void services_open(lua_State *L);
void tasks_open(lua_State *L);
void transactions_open(lua_State *L);

/* Pushes {class = ..., message = ..., hint = ...}. */
void exception_push(lua_State *L, const gem_exception *exception);

/* Pushes the list of the current session's conflicts, with the commit's result in the field `result`. */
void conflicts_push(lua_State *L);

#endif
