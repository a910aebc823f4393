gempool_SOURCES += \
	control/data/backup.c \
	control/data/bundle.c control/data/bundle.h \
	control/data/check.c control/data/check.h \
	control/data/commands.c control/data/commands.h \
	control/data/compact.c \
	control/data/restore.c \
	control/data/verify.c \
	control/progress.c control/progress.h
gempool_LDADD += libdisk.la $(SODIUM_LIBS)
