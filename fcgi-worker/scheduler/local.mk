libgempool_la_SOURCES += \
	fcgi-worker/scheduler/attempt.c fcgi-worker/scheduler/attempt.h \
	fcgi-worker/scheduler/contention.c fcgi-worker/scheduler/contention.h \
	fcgi-worker/scheduler/handover.c fcgi-worker/scheduler/handover.h \
	fcgi-worker/scheduler/job.c fcgi-worker/scheduler/job.h \
	fcgi-worker/scheduler/runner.c fcgi-worker/scheduler/runner.h \
	fcgi-worker/scheduler/scheduler.c fcgi-worker/scheduler/scheduler.h \
	fcgi-worker/scheduler/stacks.c fcgi-worker/scheduler/stacks.h \
	fcgi-worker/scheduler/watches.c fcgi-worker/scheduler/watches.h
libgempool_la_LIBADD += $(CONTEXT_LIBS)
EXTRA_DIST += fcgi-worker/scheduler/README.md
