# The kit is part of libgempool, since it shares the library's sessions and exceptions.
pkginclude_HEADERS += include/gempool/test.h

libgempool_la_SOURCES += \
	kit/cookie_jar.c kit/cookie_jar.h \
	kit/kit.h \
	kit/lifecycle.c \
	kit/requests.c \
	kit/controls.c

pkgconfig_DATA += gempool-test.pc
EXTRA_DIST += kit/gempool-test.pc.in
CLEANFILES += gempool-test.pc
gempool-test.pc: kit/gempool-test.pc.in Makefile
	$(AM_V_GEN)sed 's/[@]PACKAGE_VERSION[@]/$(PACKAGE_VERSION)/' $(srcdir)/kit/gempool-test.pc.in >$@
