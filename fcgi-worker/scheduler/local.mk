libgempool_la_SOURCES += \
	fcgi-worker/scheduler/handover.c fcgi-worker/scheduler/handover.h \
	fcgi-worker/scheduler/job.c fcgi-worker/scheduler/job.h \
	fcgi-worker/scheduler/queues.h \
	fcgi-worker/scheduler/rescue.c fcgi-worker/scheduler/rescue.h \
	fcgi-worker/scheduler/runner.c fcgi-worker/scheduler/runner.h \
	fcgi-worker/scheduler/sleepers.c fcgi-worker/scheduler/sleepers.h
