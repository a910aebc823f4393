/*
 * One Lua state, and the crossings between it and C.
 *
 * Lua and gempool both unwind by longjmp, and neither may jump over the other's frames. C calls Lua only
 * through vm_enter or vm_call_back, which put up a barrier. Lua calls C only through functions made by
 * vm_push_function, each of which is where that barrier lands. Such a function may use both APIs freely, but
 * must run Lua code only through vm_call or vm_to_text, or as the last thing it does.
 *
 * In a gem, any call of the library may let other requests run in the same state. Whatever belongs to one
 * request is therefore in its struct run (run.h), and nothing in struct vm does.
 */
#ifndef FCGI_WORKER_LUA_VM_H
#define FCGI_WORKER_LUA_VM_H

#include <gempool.h>
#include <lauxlib.h>
#include <lua.h>
#include <sys/types.h>

#include "fcgi-worker/gem/binding_api.h"
#include "fcgi-worker/lua/library_settings.h"
#include "fcgi-worker/lua/limits.h"
#include "fcgi-worker/lua/run.h"

#define LUA_ERROR "LuaError" /* the class of an error that Lua code made */

/* Values that the binding keeps in the registry for the whole state. Each is false until it is set. */
enum kept {
    KEPT_GEM,        /* the module */
    KEPT_CLASSES,    /* by name */
    KEPT_ARRAY_MARK, /* the metatables of gem.array() and gem.dict() */
    KEPT_DICT_MARK,
    KEPT_LIST_MARK,    /* the metatable of decoded JSON arrays, which no script sees */
    KEPT_NEXT_PLAIN,   /* the iterator that pairs gives a plain table */
    KEPT_DECLARATIONS, /* the application's functions, in order */
    KEPT_OWN_FILES,    /* the author of each of the application's chunks, by its name */
    KEPT_EXEMPT,       /* what unchecked modules have made, which is never frozen, as keys */
    KEPT_SETTINGS,     /* see library_settings.c */
    KEPT_WATCHES,      /* see watches.c */
    KEPT_EMPTY_ORDERS, /* see traversal.c */
    KEPT_GC_NAME,      /* the string "__gc", which every setmetatable looks for */
    KEPT_FORKED,       /* what a task's forked step returned. A task has its state to itself */
    KEPT_COUNT
};

/* What belongs to one session. A gem's Lua state has one login, which stands for whatever session is current.
 */
struct login {
    gem_session *session;
    dev_t device; /* these two tell its home from others, in the shell */
    ino_t inode;
    bool closed;
    int proxies; /* these two are references into the registry */
    int metatable;
    struct undo undo; /* in the shell. In a gem, each run has its own */
};

struct vm {
    lua_State *main;          /* in a gem no handler runs on it, so C can use it at any time */
    struct run *volatile run; /* the present one; never NULL. A signal handler reads it */
    struct run *spare_runs;
    int spare_run_count;
    int kept[KEPT_COUNT];
    struct heap heap;
    struct limits limits;
    struct library_settings settings;
    struct cache_users cache_users;
    uint64_t turns; /* how often a run has begun, or come back */

    bool is_shell;           /* nothing is frozen or limited, and there may be many sessions */
    bool is_shared;          /* it is the main thread's, in which requests take turns */
    bool loading;            /* the application's file is running */
    bool may_keep_gem;       /* it has loaded an unchecked module or called gem.exclusive: see sharing.h */
    const char *application; /* in the shell: the one whose tasks are meant, or NULL */
    lua_Integer watches;     /* how many KEPT_WATCHES has */
    lua_State *watch_copies; /* these two: see watches.c */
    int *watched_upvalues;

    /* Outside the shell, the first two never change. */
    struct login *login;  /* of the running function */
    struct login *usual;  /* of functions whose first argument is no object */
    struct login *forced; /* of the next function, whatever its arguments */

    struct vm *next_idle;
};

static inline struct vm *vm_of(lua_State *L)
{
    return *(struct vm **)lua_getextraspace(L);
}

static inline struct run *run_of(lua_State *L)
{
    return vm_of(L)->run;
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

/* The same two for the present run's values, and a way to make one false again. */
static inline int own_push(lua_State *L, enum own which)
{
    return lua_rawgeti(L, LUA_REGISTRYINDEX, run_of(L)->own[which]);
}

static inline void own_set(lua_State *L, enum own which)
{
    lua_rawseti(L, LUA_REGISTRYINDEX, run_of(L)->own[which]);
}

static inline void own_clear(lua_State *L, enum own which)
{
    lua_pushboolean(L, false);
    own_set(L, which);
}

/* Pushes one that is a table, which is made if need be. Returns its index. */
int own_push_table(lua_State *L, enum own which);

/* vm.c */

/* A state with the standard libraries and the module gempool. It lasts as long as the process. */
struct vm *vm_new(bool is_shell);

/* Returns a small allocation that nothing can go on without. If it is NULL, the process ends. */
void *vm_must(void *allocated);

/* Pushes a new table whose keys ("k") or values ("v") are weak. */
void weak_table_push(lua_State *L, const char *mode);

/* As vm_enter, but it returns false after an exception, whose message then has its position and its hint. */
bool vm_attempt(struct vm *vm, lua_CFunction body, void *data, gem_exception *failure);

/* boundary.c */

/* Runs body, which finds data by vm_data. A Lua error comes out as an exception. */
void vm_enter(struct vm *vm, lua_CFunction body, void *data);

static inline void *vm_data(lua_State *L)
{
    return run_of(L)->entry->data;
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
static inline bool run_is_unwinding(const struct run *run)
{
    return (run->entry != NULL && run->entry->barrier.bound_for != NULL) || run->account.refused ||
           run->disturbance != UNDISTURBED;
}

/* Throws that error on, if there is one. */
void vm_stop_if_unwinding(lua_State *L);

/* Makes an exception of an error value. */
void vm_read_error(lua_State *L, int index, gem_exception *exception);

/* The frame_supplier that gives saved stacks the present run's frames. Its data is the vm. */
void vm_supply_frames(struct frame_sink *sink, void *data);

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

/* Replaces some functions of the library `table`. */
void lists_open(lua_State *L);

/* Pushes {class = ..., message = ..., hint = ...}, and for a ValidationError its fields. */
void exception_push(lua_State *L, const gem_exception *exception);

/* Pushes the list of the current session's conflicts, with the commit's result in the field `result`. */
void conflicts_push(lua_State *L);

#endif
