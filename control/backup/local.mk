gempool_SOURCES += \
	control/backup/backup.c \
	control/backup/commands.h \
	control/backup/manifest.c control/backup/manifest.h \
	control/backup/restore.c \
	control/backup/roll_forward.c control/backup/roll_forward.h
