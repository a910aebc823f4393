pkginclude_HEADERS += include/gempool/log.h

# libdw is not linked: symbols.c loads it when it is first needed.
noinst_LTLIBRARIES += liblog.la
liblog_la_SOURCES = \
	db/log/draft.c db/log/draft.h \
	db/log/entries.c db/log/entries.h \
	db/log/json.c \
	db/log/redaction.c db/log/redaction.h \
	db/log/secrets.c db/log/secrets.h \
	db/log/spool.c db/log/spool.h \
	db/log/symbols.c db/log/symbols.h \
	db/log/vocabulary.c db/log/vocabulary.h \
	db/log/write.c
liblog_la_LIBADD = $(JANSSON_LIBS)
