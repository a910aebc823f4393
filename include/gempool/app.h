/* An application: a shared object that defines gem_app_init, which each gem calls once as it starts. */
#ifndef GEMPOOL_APP_H
#define GEMPOOL_APP_H

#include <gempool/request.h>
#include <gempool/session.h>

typedef struct gem_app gem_app;
typedef struct gem_endpoint gem_endpoint;

/*
 * Runs in a transaction, which commits if it returns and aborts if it refuses or raises. After a conflict it
 * is run again, so effects outside the repository belong in gem_after_commit.
 */
typedef void gem_handler(gem_request *request);

/*
 * A handler that takes a request up again, in a new transaction, once the object that it waited for is ready.
 */
typedef void gem_sequel(gem_request *request, gem_object *object);

/* Define this. It declares routes and migrations, and cannot use objects. An error in it stops the gem
 * starting. */
__attribute__((visibility("default"))) void gem_app_init(gem_app *app);

/*
 * Adds a route. A pattern's segments are literals, `:name` for any one segment, and lastly `*name` for the
 * rest. Raises UsageError for a malformed or duplicate one. The result lasts as long as the gem.
 */
gem_endpoint *gem_route(gem_app *app, const char *method, const char *pattern, gem_handler *handler);

/* Gives one route an isolation other than the server's setting. */
void gem_route_isolation(gem_endpoint *route, gem_isolation isolation);

/* Gives one route a timeout other than the setting request-timeout. */
void gem_route_timeout(gem_endpoint *route, int64_t timeout_ms);

/*
 * Promises that no handler keeps anything in static storage, or holds a mutex, across a call into gempool.
 * The gem may then run other handlers inside any such call, so that a long request or a miss holds nobody up.
 * Without it, they run only inside the calls that say that they wait.
 */
void gem_set_reentrant(gem_app *app);

/*
 * Adds a migration: a transaction that commits once for this application, after those added before it, and
 * before this code serves. It is known by its name. If it raises, or seems to be a renamed one, the gem does
 * not start. Meanwhile the old code runs nothing, on any host: its requests wait, and then run on the new
 * code, or on the old if a migration fails. Those that are deployed together commit together, up to one in
 * steps. Code that lacks the last migration does not start.
 */
void gem_migration(gem_app *app, const char *name, void (*migrate)(gem_object *root));

/*
 * Adds a migration too large for one transaction. Each call of step is a transaction that does some of the
 * work, notes how far it got in the slots of progress, and returns true if that was the last of it. After an
 * error, a crash or a stop, it resumes from the last step that committed.
 */
typedef bool gem_migration_step(gem_object *root, gem_object *progress);
void gem_migration_in_steps(gem_app *app, const char *name, gem_migration_step *step);

/* Says that a migration which has been added suits the old code too, which then runs beside it and after it.
 */
void gem_migration_compatible(gem_app *app, const char *name);

/* In a migration or a step of one: its name, so that one function can serve several. */
const char *gem_migration_name(void);

/* The setting app.KEY, whatever its letter case, or otherwise. It lasts as long as the gem. */
const char *gem_setting(const char *key, const char *otherwise);

#endif
