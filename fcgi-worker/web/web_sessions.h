/*
 * An application's web sessions in the repository. Each has a ticket, which is gempool's, and an object,
 * which is the application's and bears the lock. docs/storage.md has their layout.
 *
 * Whatever changes a ticket writes the object too. So it waits for the request that holds the lock, and the
 * next holder, finding the lock dirty, takes a newer view.
 */
#ifndef FCGI_WORKER_WEB_WEB_SESSIONS_H
#define FCGI_WORKER_WEB_WEB_SESSIONS_H

#include <gempool/value.h>

#include "fcgi-worker/app/launch.h"

/* The ticket for an id, live or not, or NULL. */
gem_object *ticket_find(const struct launch *launch, const char *id);

/* Files a new ticket. user may be NULL. started is when its lifetime began, by gem_now_ms. */
gem_object *ticket_issue(const struct launch *launch, const char *id, gem_object *object, const char *user,
                         int64_t started);

gem_object *ticket_object(gem_object *ticket);
const char *ticket_user(gem_object *ticket);
int64_t ticket_started(gem_object *ticket);

bool ticket_is_live(const struct launch *launch, gem_object *ticket, int64_t now);

/* Notes a request, if the last one noted was long enough ago. */
void ticket_use(const struct launch *launch, gem_object *ticket);

void ticket_revoke(const struct launch *launch, gem_object *ticket);

/* Revokes a user's tickets for that object, or with NULL for any, and returns how many were live. */
int64_t tickets_revoke(const struct launch *launch, const char *user, const gem_object *object);

/* Revokes some of the tickets that have expired. True if there may be more. */
bool tickets_expire(const struct launch *launch);

#endif
