pkginclude_HEADERS += include/gempool/app.h include/gempool/guard.h

lib_LTLIBRARIES = libgempool.la
libgempool_la_SOURCES = \
	fcgi-worker/server/aids.c fcgi-worker/server/aids.h \
	fcgi-worker/server/app.c fcgi-worker/server/app.h \
	fcgi-worker/server/crash.c fcgi-worker/server/crash.h \
	fcgi-worker/server/debugger.c fcgi-worker/server/debugger.h \
	fcgi-worker/server/fence.c fcgi-worker/server/fence.h \
	fcgi-worker/server/gem.c fcgi-worker/server/gem.h \
	fcgi-worker/server/handlers.c fcgi-worker/server/handlers.h \
	fcgi-worker/server/handover.c fcgi-worker/server/handover.h \
	fcgi-worker/server/job.c fcgi-worker/server/job.h \
	fcgi-worker/server/launch.c fcgi-worker/server/launch.h \
	fcgi-worker/server/migrations.c fcgi-worker/server/migrations.h \
	fcgi-worker/server/pace.c fcgi-worker/server/pace.h \
	fcgi-worker/server/pages.c fcgi-worker/server/pages.h \
	fcgi-worker/server/queues.h \
	fcgi-worker/server/replay.c fcgi-worker/server/replay.h \
	fcgi-worker/server/rescue.c fcgi-worker/server/rescue.h \
	fcgi-worker/server/runner.c fcgi-worker/server/runner.h \
	fcgi-worker/server/sleepers.c fcgi-worker/server/sleepers.h \
	fcgi-worker/server/tenancy.c fcgi-worker/server/tenancy.h \
	fcgi-worker/server/transact.c fcgi-worker/server/transact.h \
	fcgi-worker/server/watchdog.c fcgi-worker/server/watchdog.h \
	fcgi-worker/server/web.c fcgi-worker/server/web.h
libgempool_la_LIBADD = libtasks.la libtemplates.la libhttp.la libfastcgi.la $(DB_CLIENT)
libgempool_la_LDFLAGS = -version-info 0:0:0 -no-undefined -Wl,--version-script=$(srcdir)/include/gempool.map \
	-Wl,-Bsymbolic-functions
EXTRA_libgempool_la_DEPENDENCIES = include/gempool.map
EXTRA_DIST += include/gempool.map

pkglibexec_PROGRAMS += gempool-gem
gempool_gem_SOURCES = fcgi-worker/server/main.c
gempool_gem_LDADD = libgempool.la

include fcgi-worker/server/sites.mk
