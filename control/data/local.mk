# The reader of exports, apart so that a fuzzer can link it.
noinst_LTLIBRARIES += libexport.la
libexport_la_SOURCES = \
	control/data/lines.c control/data/lines.h \
	control/data/notation.c control/data/notation.h \
	control/data/parser.c control/data/parser.h \
	control/data/shapes.c control/data/shapes.h
libexport_la_LIBADD = $(JANSSON_LIBS) $(SODIUM_LIBS)

gempool_SOURCES += \
	control/data/audit.c control/data/audit.h \
	control/data/backup.c \
	control/data/bundle.c control/data/bundle.h \
	control/data/check.c control/data/check.h \
	control/data/commands.c control/data/commands.h \
	control/data/compact.c \
	control/data/export.c \
	control/data/gaps.c control/data/gaps.h \
	control/data/import.c \
	control/data/log_replay.c control/data/log_replay.h \
	control/data/path.c \
	control/data/reach.c control/data/reach.h \
	control/data/restore.c \
	control/data/roll_forward.c control/data/roll_forward.h \
	control/data/space.c \
	control/data/staging.c control/data/staging.h \
	control/data/tour.c control/data/tour.h \
	control/data/verify.c \
	control/progress.c control/progress.h
gempool_LDADD += libexport.la libdisk.la $(DB_CLIENT) $(SODIUM_LIBS)
