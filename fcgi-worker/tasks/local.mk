noinst_LTLIBRARIES += libtasks.la
libtasks_la_SOURCES = \
	fcgi-worker/tasks/argument.c fcgi-worker/tasks/argument.h \
	fcgi-worker/tasks/attempt.c fcgi-worker/tasks/attempt.h \
	fcgi-worker/tasks/claims.c fcgi-worker/tasks/claims.h \
	fcgi-worker/tasks/control.c \
	fcgi-worker/tasks/dispatcher.c fcgi-worker/tasks/dispatcher.h \
	fcgi-worker/tasks/dispatcher_state.h \
	fcgi-worker/tasks/hangs.c fcgi-worker/tasks/hangs.h \
	fcgi-worker/tasks/maintenance.c fcgi-worker/tasks/maintenance.h \
	fcgi-worker/tasks/pause.c fcgi-worker/tasks/pause.h \
	fcgi-worker/tasks/queue.c fcgi-worker/tasks/queue.h \
	fcgi-worker/tasks/rerun.c fcgi-worker/tasks/rerun.h \
	fcgi-worker/tasks/series.c fcgi-worker/tasks/series.h \
	fcgi-worker/tasks/service.c fcgi-worker/tasks/service.h \
	fcgi-worker/tasks/submit.c \
	fcgi-worker/tasks/sweep.c fcgi-worker/tasks/sweep.h \
	fcgi-worker/tasks/task_edit.c fcgi-worker/tasks/task_edit.h \
	fcgi-worker/tasks/task_registry.c fcgi-worker/tasks/task_registry.h \
	fcgi-worker/tasks/task_threads.c fcgi-worker/tasks/task_threads.h \
	fcgi-worker/tasks/waiting.c

pkginclude_HEADERS += include/gempool/server.h include/gempool/service.h include/gempool/task.h
