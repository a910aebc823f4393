gempool_SOURCES += \
	control/disk/blank_pages.c control/disk/blank_pages.h \
	control/disk/inspection.c control/disk/inspection.h \
	control/disk/log_replay.c control/disk/log_replay.h \
	control/disk/staging.c control/disk/staging.h
