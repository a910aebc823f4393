/* Loads a Lua state for a thread that needs one, and keeps those of threads that have ended for reuse. */
#include "fcgi-worker/lua/pool.h"

#include <pthread.h>

#include "fcgi-worker/lua/modules.h"
#include "fcgi-worker/lua/sharing.h"

static struct {
    const struct launch *launch;
    pthread_key_t key; /* for its destructor */
    pthread_mutex_t mutex;
    struct vm *idle;
} pool = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static _Thread_local struct vm *own;
static _Thread_local gem_app *declaring;

gem_app *pool_declaring(void)
{
    return declaring;
}

static int load_and_freeze(lua_State *L)
{
    modules_run_application(L, pool.launch->module, pool.launch->source);
    modules_freeze(L);
    return 0;
}

static struct vm *load(void)
{
    struct vm *vm = vm_new(false);
    gem_exception failure;

    if (vm_attempt(vm, load_and_freeze, NULL, &failure)) {
        limits_set(vm, (size_t)pool.launch->temp_space,
                   (size_t)BINDING.launch_number(pool.launch, "stack-depth"));
        return vm;
    }
    lua_close(vm->main);
    talloc_free(vm->run->trace);
    talloc_free(vm);
    gem_raise(gem_exception_is(&failure, GEM_ERROR) ? failure.class_name : LUA_ERROR, "%s", failure.message);
}

static void take_back(void *data)
{
    struct vm *vm = data;

    if (own != NULL)
        limits_detach(vm);
    own = NULL;
    lua_pushboolean(vm->main, false);
    kept_set(vm->main, KEPT_FORKED);
    pthread_mutex_lock(&pool.mutex);
    vm->next_idle = pool.idle;
    pool.idle = vm;
    pthread_mutex_unlock(&pool.mutex);
}

struct vm *pool_vm(void)
{
    if (own != NULL)
        return own;

    struct vm *vm = pthread_getspecific(pool.key);
    if (vm == NULL) {
        pthread_mutex_lock(&pool.mutex);
        vm = pool.idle;
        pool.idle = vm != NULL ? vm->next_idle : NULL;
        pthread_mutex_unlock(&pool.mutex);
    }
    if (vm == NULL)
        vm = load();
    pthread_setspecific(pool.key, vm);
    limits_attach(vm);
    return own = vm;
}

void pool_start(gem_app *app)
{
    pool.launch = BINDING.launch_of(app);
    pthread_key_create(&pool.key, take_back);
    declaring = app;
    sharing_start(pool_vm());
    declaring = NULL;
    gem_set_reentrant(app);
}
