gempool_SOURCES += \
	control/front.c control/front.h \
	control/monitor/commands.c
