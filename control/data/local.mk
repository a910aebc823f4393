# The reader of exports, apart so that a fuzzer can link it.
noinst_LTLIBRARIES += libexport.la
libexport_la_SOURCES = \
	control/data/lines.c control/data/lines.h \
	control/data/notation.c control/data/notation.h \
	control/data/parser.c control/data/parser.h \
	control/data/parser_objects.c \
	control/data/parser_state.c control/data/parser_state.h \
	control/data/parser_system.c \
	control/data/record_formats.c control/data/record_formats.h
libexport_la_LIBADD = $(JANSSON_LIBS) $(SODIUM_LIBS)

gempool_SOURCES += \
	control/data/audit.c control/data/audit.h \
	control/data/audit_collections.c control/data/audit_collections.h \
	control/data/collect.c \
	control/data/commands.c control/data/commands.h \
	control/data/compact.c \
	control/data/export.c \
	control/data/import.c \
	control/data/path.c \
	control/data/reachable.c control/data/reachable.h \
	control/data/scan.c control/data/scan.h \
	control/data/space.c \
	control/data/verify.c
gempool_LDADD += libexport.la libdisk.la $(DB_CLIENT) $(SODIUM_LIBS)
