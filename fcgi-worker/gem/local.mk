# The folders that add to libgempool must be included after this one.
lib_LTLIBRARIES = libgempool.la
libgempool_la_SOURCES = \
	fcgi-worker/gem/binding_api.c fcgi-worker/gem/binding_api.h \
	fcgi-worker/gem/gem.c fcgi-worker/gem/gem.h \
	fcgi-worker/gem/loader.c fcgi-worker/gem/loader.h \
	fcgi-worker/gem/pace.c fcgi-worker/gem/pace.h
libgempool_la_LIBADD = libtasks.la libtemplates.la libhttp.la libfastcgi.la $(DB_CLIENT)
libgempool_la_LDFLAGS = -version-info 0:0:0 -no-undefined -Wl,--version-script=$(srcdir)/include/gempool.map \
	-Wl,-Bsymbolic-functions
EXTRA_libgempool_la_DEPENDENCIES = include/gempool.map
EXTRA_DIST += include/gempool.map

pkglibexec_PROGRAMS += gempool-gem
gempool_gem_SOURCES = fcgi-worker/gem/main.c
gempool_gem_LDADD = libgempool.la
