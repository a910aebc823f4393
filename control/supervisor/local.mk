gempool_SOURCES += \
	control/supervisor/child.c control/supervisor/child.h \
	control/supervisor/client.c control/supervisor/client.h \
	control/supervisor/connection.c control/supervisor/connection.h \
	control/supervisor/deployment.c control/supervisor/deployment.h \
	control/supervisor/gem_slot.c control/supervisor/gem_slot.h \
	control/supervisor/gems.c control/supervisor/gems.h \
	control/supervisor/job.c control/supervisor/job.h \
	control/supervisor/log_entries.c control/supervisor/log_entries.h \
	control/supervisor/log_tail.c control/supervisor/log_tail.h \
	control/supervisor/pidfile.c control/supervisor/pidfile.h \
	control/supervisor/readiness.c control/supervisor/readiness.h \
	control/supervisor/rollout.c \
	control/supervisor/stone.c control/supervisor/stone.h \
	control/supervisor/supervisor.c control/supervisor/supervisor.h
