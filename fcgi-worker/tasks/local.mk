noinst_LTLIBRARIES += libtasks.la
libtasks_la_SOURCES = \
	fcgi-worker/tasks/duties.c fcgi-worker/tasks/duties.h \
	fcgi-worker/tasks/service.c fcgi-worker/tasks/service.h

pkginclude_HEADERS += include/gempool/server.h include/gempool/service.h include/gempool/task.h
