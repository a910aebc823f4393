noinst_LTLIBRARIES += libtasks.la
libtasks_la_SOURCES = \
	fcgi-worker/tasks/service.c fcgi-worker/tasks/service.h

pkginclude_HEADERS += include/gempool/server.h include/gempool/task.h
