pkginclude_HEADERS += include/gempool/log.h

libgempool_la_SOURCES += \
	fcgi-worker/log/report.c fcgi-worker/log/report.h
