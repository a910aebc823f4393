pkginclude_HEADERS += include/gempool/middleware.h include/gempool/web_session.h

libgempool_la_SOURCES += \
	fcgi-worker/web/csrf.c fcgi-worker/web/csrf.h \
	fcgi-worker/web/pages.c fcgi-worker/web/pages.h \
	fcgi-worker/web/request_context.c fcgi-worker/web/request_context.h \
	fcgi-worker/web/savepoint.c fcgi-worker/web/savepoint.h \
	fcgi-worker/web/web_session_state.c fcgi-worker/web/web_session_state.h \
	fcgi-worker/web/web_sessions.c fcgi-worker/web/web_sessions.h
