noinst_LTLIBRARIES += libcore.la
libcore_la_SOURCES = \
	db/core/buffer.c db/core/buffer.h \
	db/core/clock.h \
	db/core/exception.c db/core/exception.h \
	db/core/home.c db/core/home.h \
	db/core/log.c db/core/log.h \
	db/core/loop.c db/core/loop.h \
	db/core/space.c db/core/space.h \
	db/core/value.c db/core/value.h
libcore_la_LIBADD = $(TALLOC_LIBS)
