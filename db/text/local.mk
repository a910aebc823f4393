noinst_LTLIBRARIES += libtext.la
libtext_la_SOURCES = \
	db/text/fold.c db/text/fold.h \
	db/text/libraries.c db/text/libraries.h \
	db/text/words.c db/text/words.h
libtext_la_CPPFLAGS = $(AM_CPPFLAGS) $(ICU_CFLAGS)
