noinst_LTLIBRARIES += libtext.la
libtext_la_SOURCES = \
	db/text/fold.c db/text/fold.h
libtext_la_LIBADD = $(ICU_LIBS)
