/*
 * gempool: a persistent object graph, and web applications whose every request is a transaction on it.
 *
 * Names. Everything begins with gem_ or GEM_. A duration or a time is an int64_t, named for its unit. A
 * macro NAME takes plain C values or named options, and calls the function NAME_with, which a binding would
 * use.
 *
 * Options. Those of a call follow its arguments, by name: gem_submit("kind", 7, .delay_ms = 500). One that is
 * left out is zero, which stands for its default. What lasts, a route or a session, has functions that set
 * its own.
 *
 * Ownership. The library copies what it is given, and you free nothing that it returns: that lasts until the
 * transaction ends, unless its function says otherwise. The exceptions have an end function (gem_login and
 * gem_test_start), or take a talloc owner (gem_log_find).
 */
#ifndef GEMPOOL_H
#define GEMPOOL_H

#include <gempool/app.h>
#include <gempool/client.h>
#include <gempool/clock.h>
#include <gempool/collect.h>
#include <gempool/collection.h>
#include <gempool/conflict.h>
#include <gempool/continuation.h>
#include <gempool/cookie.h>
#include <gempool/crypto.h>
#include <gempool/cursor.h>
#include <gempool/event.h>
#include <gempool/exception.h>
#include <gempool/guard.h>
#include <gempool/index.h>
#include <gempool/lock.h>
#include <gempool/log.h>
#include <gempool/memory.h>
#include <gempool/middleware.h>
#include <gempool/object.h>
#include <gempool/password.h>
#include <gempool/query.h>
#include <gempool/reply.h>
#include <gempool/request.h>
#include <gempool/server.h>
#include <gempool/service.h>
#include <gempool/session.h>
#include <gempool/shared.h>
#include <gempool/task.h>
#include <gempool/template.h>
#include <gempool/value.h>
#include <gempool/web_session.h>

#endif
