gempool_SOURCES += control/monitor/commands.c
