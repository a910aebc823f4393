/*
 * A run is all that belongs to one request, task or script while it is in Lua: its Lua thread, its memory,
 * its errors, and its changes to what the state shares.
 *
 * A state always has a present run, which one handler after another uses, so a request that never waits takes
 * nothing from a pool. One that waits in the middle of Lua takes the run with it, and a spare becomes
 * present. Its changes to shared tables and upvalues are taken out until it is back (reset.h).
 *
 * Proxies are not part of a run. A proxy holds only an id, and is read through the current transaction.
 */
#ifndef FCGI_WORKER_LUA_RUN_H
#define FCGI_WORKER_LUA_RUN_H

#include <lua.h>

#include "fcgi-worker/gem/binding_api.h"
#include "fcgi-worker/lua/cache_keys.h"
#include "fcgi-worker/lua/heap.h"

/* Values that a run keeps in the registry. Each is false until it is set. */
enum own {
    OWN_THREAD,
    OWN_REQUEST, /* the userdata that handlers are given, and its field params */
    OWN_PARAMS,
    OWN_FIELDS,       /* of the request, set by the application */
    OWN_TABLE_PARAMS, /* its parameters that are tables, by name; and as keys, all its tables */
    OWN_ERROR,        /* the error that left Lua last */
    OWN_EVENTS,       /* the list that gem.events is gathering */
    OWN_REQUIRED,     /* the list of what a require has made so far, while one is loading a module */
    OWN_SAVED,        /* see reset.c */
    OWN_REPLACED,     /* see cache_keys.c */
    OWN_WATCHES,      /* these two: see watches.c */
    OWN_SET_ASIDE,
    OWN_TRAVERSALS, /* these three: see traversal.c */
    OWN_ORDERS,
    OWN_REMOVED,
    OWN_COUNT
};

/* The tables that a transaction has stored: see undo.h. */
struct undo {
    int list; /* a reference into the registry */
    lua_Integer count;
    int savepoints; /* that are open */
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

/* A Lua thread that is waiting for a coroutine that it has resumed. */
struct resumer {
    lua_State *thread;
    const struct resumer *outer;
};

/* Why an attempt must be run again with the gem to itself: see sharing.h. */
enum disturbance {
    UNDISTURBED,
    DISTURBED_IN_SETTINGS,
    DISTURBED_IN_CACHE
};

struct run {
    lua_State *thread;           /* NULL until run_prepare */
    lua_State *volatile running; /* that thread, or a coroutine. A signal handler reads it */
    const struct resumer *resumers;
    struct entry *entry; /* the innermost, or NULL */
    bool has_begun;      /* it is between run_begin and run_end */
    int own[OWN_COUNT];

    gem_request *request;
    bool request_has_fields;
    bool request_is_held; /* OWN_REQUEST is kept for a later function, so the next request needs another */
    struct undo undo;

    bool has_saved;         /* there is an OWN_SAVED */
    lua_Integer watches;    /* how many OWN_WATCHES has */
    lua_Integer traversals; /* of sealed tables, begun and not finished */
    bool has_orders;        /* there may be an OWN_ORDERS or an OWN_REMOVED */

    /* Reasons to keep other requests out: see sharing.h. */
    bool is_requiring;
    bool is_in_sealed_table;
    bool keeps_gem; /* until it ends */

    enum disturbance disturbance;
    struct cache_keys cache_keys;
    bool lets_others_in; /* during the wait that it is in */
    uint64_t turn;       /* these two are the vm's numbers as that wait began */
    uint64_t settings_version;

    struct account account;
    int64_t collected; /* its bytes after its last collection */
    bool has_reported_bytes;
    bool too_deep;

    gem_exception caught;  /* the last exception that became a Lua error */
    gem_exception failure; /* the last Lua error that became an exception */
    struct trace *trace;   /* where that happened */
    bool raising;          /* it is being raised, so its trace is the stack to save */
    bool carrying;         /* it has come back into Lua, further out */

    struct run *next_spare;
};

/* Gives a vm its first run. */
void run_start(struct vm *vm);

/* Gives the present run its Lua thread and its places in the registry. False if there is no memory. */
bool run_prepare(struct vm *vm);

/*
 * Around the outermost crossing. Whatever the outcome, nothing is left for the next. run_end returns false,
 * with a complaint, if the code changed something that it must not.
 */
void run_begin(struct vm *vm);
bool run_end(struct vm *vm, gem_exception *complaint);

/*
 * Takes the present run and its changes out of the state, so that other code can use the state. Returns the
 * run, or NULL if it was not in use. Neither this nor run_resume raises.
 */
struct run *run_suspend(struct vm *vm);

/* Takes what run_suspend returned. The present run must not be in use. */
void run_resume(struct vm *vm, struct run *run);

#endif
