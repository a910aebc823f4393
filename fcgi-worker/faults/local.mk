pkginclude_HEADERS += include/gempool/guard.h

libgempool_la_SOURCES += \
	fcgi-worker/faults/crash.c fcgi-worker/faults/crash.h \
	fcgi-worker/faults/debugger.c fcgi-worker/faults/debugger.h \
	fcgi-worker/faults/handlers.c fcgi-worker/faults/handlers.h \
	fcgi-worker/faults/transact.c fcgi-worker/faults/transact.h \
	fcgi-worker/faults/watchdog.c fcgi-worker/faults/watchdog.h
