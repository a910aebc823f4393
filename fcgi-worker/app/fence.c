/*
 * Reads and judges the fence. Under ID_MIGRATIONS, the application's name holds the required migration, the
 * time and the holder.
 *
 * A migrating gem that dies loses its lock, and the old code then ignores that holder without writing
 * anything. This is safe because whoever resumes the migration stores a new holder first.
 */
#include "fcgi-worker/app/fence.h"

#include "db/core/clock.h"
#include "db/core/home.h"
#include "db/core/log.h"

enum {
    LOOK_AGAIN_MS = 100
};

static struct {
    const gem_app *app;
    struct key key;
    void (*on_outdated)(void);
    atomic_bool outdated;
    _Atomic uint64_t abandoned; /* a holder that has gone for good */
} this_code;

/* What this thread has seen of the holder's lock. */
static _Thread_local struct {
    uint64_t holder;
    int64_t looked_at;
    int64_t missing_since; /* 0 while it is held */
} lock;

void fence_start(const gem_app *app, void (*on_outdated)(void))
{
    const char *application = app->launch->application;

    this_code.app = app;
    this_code.key = (struct key){ID_MIGRATIONS, (const uint8_t *)application, strlen(application)};
    this_code.on_outdated = on_outdated;
    session_login_hook = fence_hook;
}

struct fence fence_read(enum reading reading)
{
    const struct record *record = records_get(transaction_current(), this_code.key, reading);

    if (record == NULL)
        return (struct fence){.required = ""};

    struct reader fields = reader_of(record_slice(record));
    struct fence fence = {.stored = true, .required = read_value(&fields).string};
    fence.since = read_value(&fields).integer;
    fence.holder = (uint64_t)read_value(&fields).integer;
    return fence;
}

void fence_write(struct fence fence)
{
    const gem_value fields[] = {gem_string(fence.required), gem_int(fence.since),
                                gem_int((int64_t)fence.holder)};

    records_put_values(transaction_current(), this_code.key, fields, sizeof fields / sizeof *fields);
}

bool fence_admits(struct fence fence)
{
    return fence.required[0] == '\0' || app_find_migration(this_code.app, fence.required) != NULL;
}

bool fence_is_held(struct fence fence)
{
    return fence.holder != 0 && locks_any_on(session_current(), fence.holder);
}

static bool is_migrating(struct fence fence)
{
    if (fence.holder == 0 || fence.holder == this_code.abandoned)
        return false;

    int64_t now = clock_ms();
    if (lock.holder == fence.holder && now - lock.looked_at < LOOK_AGAIN_MS)
        return true;
    /* The lock may have been held at any time when this thread was not looking. */
    if (lock.holder != fence.holder || now - lock.looked_at > RELOCK_GRACE_MS)
        lock.missing_since = 0;
    lock.holder = fence.holder;
    lock.looked_at = now;
    if (fence_is_held(fence))
        lock.missing_since = 0;
    else if (lock.missing_since == 0)
        lock.missing_since = now;
    if (lock.missing_since == 0 || now - lock.missing_since < RELOCK_GRACE_MS)
        return true;
    if (atomic_exchange(&this_code.abandoned, fence.holder) != fence.holder)
        log_warning("the gem that was running a migration has gone, so the old code goes on");
    return false;
}

bool fence_is_closed(void)
{
    struct fence fence = fence_read(READ_UNNOTICED);

    if (fence_admits(fence))
        return is_migrating(fence);
    if (!atomic_exchange(&this_code.outdated, true)) {
        log_warning("this code lacks the migration \"%s\", so it runs nothing more: restart it",
                    fence.required);
        this_code.on_outdated();
    }
    return true;
}

const char *fence_reason(void)
{
    return this_code.outdated ? "the data has been migrated, and this server has yet to get the new code"
                              : "a migration is under way";
}

void fence_assert(void)
{
    write_reliance(&transaction_current()->assertions, this_code.key, RELY_ON_KEY);
}

void fence_check(void)
{
    struct transaction *transaction = transaction_current();

    if (!fence_is_closed())
        return;
    /* The migration may need what they lock. And on this view, the fence will never open. */
    locks_release_all(transaction->session, transaction->holdings);
    if (transaction->standing == STANDING_OPEN && !transaction->view.outside)
        transaction->standing = STANDING_REFUSED;
    gem_raise_hint(GEM_UNWRITABLE, "call gem_abort, and try again later",
                   "%s, so nothing was changed, and the session's locks are released", fence_reason());
}

bool fence_hook(void *data)
{
    const struct link *link = session_current()->link;
    const char *home = this_code.app->launch->home;

    (void)data;
    /* job.c looks after a gem's own session. */
    if (link->pipelined || (strcmp(link->home, home) != 0 && !same_file(link->home, home)))
        return true;
    fence_check();
    fence_assert();
    return true;
}
