gempool_SOURCES += \
	control/backup/backup.c \
	control/backup/commands.h \
	control/backup/folder.c control/backup/folder.h \
	control/backup/restore.c \
	control/backup/roll_forward.c control/backup/roll_forward.h
