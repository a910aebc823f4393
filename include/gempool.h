/* gempool: a persistent object graph, and web applications whose every request is a transaction on it. */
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

#endif
