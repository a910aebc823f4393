gempool_SOURCES += control/load/command.c control/load/commands.h

pkglibexec_PROGRAMS += gempool-load
gempool_load_SOURCES = \
	control/load/cells.c control/load/cells.h \
	control/load/check.c control/load/check.h \
	control/load/columns.c control/load/columns.h \
	control/load/csv_rows.c \
	control/load/drafts.c control/load/drafts.h \
	control/load/input.c control/load/input.h \
	control/load/json_rows.c \
	control/load/load.c control/load/load.h \
	control/load/main.c \
	control/load/notation.c control/load/notation.h \
	control/load/rows.h \
	control/load/spool.c control/load/spool.h \
	control/load/sqlite_rows.c \
	control/load/store.c control/load/store.h
gempool_load_CPPFLAGS = $(AM_CPPFLAGS) $(SQLITE_CFLAGS)
gempool_load_LDADD = libcontrolbase.la $(DB_CLIENT) $(CSV_LIBS) $(SQLITE_LIBS) $(SODIUM_LIBS)
