libgempool_la_SOURCES += \
	fcgi-worker/log/report.c fcgi-worker/log/report.h \
	fcgi-worker/log/request.c fcgi-worker/log/request.h \
	fcgi-worker/log/reruns.c fcgi-worker/log/reruns.h \
	fcgi-worker/log/snapshot.c fcgi-worker/log/snapshot.h \
	fcgi-worker/log/stack.c fcgi-worker/log/stack.h
libgempool_la_LIBADD += liblog.la
