/*
 * gempool: a persistent object graph, and web applications whose every request is a transaction on it.
 *
 * Names. Everything begins with gem_ or GEM_. A duration or a time is an int64_t, named for its unit. A
 * macro NAME takes plain C values or named options, and calls the function NAME_with, which a binding would
 * use.
 *
 * Options. Those of a call follow its arguments, by name: gem_submit(7, "kind", .delay_ms = 500). One that is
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

/*
 * Before C23, true and false are ints, so gem_set(seat, "sold", true) would store 1, and the type in the
 * repository would depend on the compiler. C11 lets a program redefine them. These still work in #if.
 */
#if defined __STDC_VERSION__ && __STDC_VERSION__ < 202311L
#undef true
#undef false
#define true ((_Bool) + 1)
#define false ((_Bool) + 0)
#endif

#endif
