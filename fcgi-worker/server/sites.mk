# What sites need around their handlers: middleware, web sessions, passwords and idempotency keys.
pkginclude_HEADERS += include/gempool/middleware.h include/gempool/password.h include/gempool/web_session.h

libgempool_la_SOURCES += \
	fcgi-worker/server/account_names.c fcgi-worker/server/account_names.h \
	fcgi-worker/server/casualties.c fcgi-worker/server/casualties.h \
	fcgi-worker/server/csrf.c fcgi-worker/server/csrf.h \
	fcgi-worker/server/guesses.c fcgi-worker/server/guesses.h \
	fcgi-worker/server/hasher.c fcgi-worker/server/hasher.h \
	fcgi-worker/server/idempotency.c fcgi-worker/server/idempotency.h \
	fcgi-worker/server/passwords.c fcgi-worker/server/passwords.h \
	fcgi-worker/server/rates.c fcgi-worker/server/rates.h \
	fcgi-worker/server/savepoint.c fcgi-worker/server/savepoint.h \
	fcgi-worker/server/shared_table.c fcgi-worker/server/shared_table.h \
	fcgi-worker/server/visit.c fcgi-worker/server/visit.h \
	fcgi-worker/server/visitor.c fcgi-worker/server/visitor.h \
	fcgi-worker/server/web_sessions.c fcgi-worker/server/web_sessions.h
libgempool_la_LIBADD += $(SODIUM_LIBS)
