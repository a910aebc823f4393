pkginclude_HEADERS += include/gempool/template.h

noinst_LTLIBRARIES += libtemplates.la
libtemplates_la_SOURCES = \
	fcgi-worker/templates/library.c fcgi-worker/templates/library.h \
	fcgi-worker/templates/parse.c fcgi-worker/templates/parse.h \
	fcgi-worker/templates/render.c fcgi-worker/templates/render.h
