gempool_SOURCES += \
	control/monitor/commands.c control/monitor/commands.h \
	control/monitor/conflicts.c \
	control/monitor/console.c \
	control/monitor/exporter.c \
	control/monitor/process_figures.c control/monitor/process_figures.h \
	control/monitor/health.c control/monitor/health.h \
	control/monitor/metrics.c control/monitor/metrics.h \
	control/monitor/related_servers.c control/monitor/related_servers.h \
	control/monitor/report.c control/monitor/report.h \
	control/monitor/sessions.c \
	control/monitor/status.c \
	control/monitor/undeclared_tasks.c control/monitor/undeclared_tasks.h
