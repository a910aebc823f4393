gempool_SOURCES += \
	control/disk/blank_pages.c control/disk/blank_pages.h \
	control/disk/check.c control/disk/check.h \
	control/disk/log_replay.c control/disk/log_replay.h \
	control/disk/staging.c control/disk/staging.h
