pkginclude_HEADERS += include/gempool/app.h include/gempool/clock.h

libgempool_la_SOURCES += \
	fcgi-worker/app/app.c fcgi-worker/app/app.h \
	fcgi-worker/app/fence.c fcgi-worker/app/fence.h \
	fcgi-worker/app/launch.c fcgi-worker/app/launch.h \
	fcgi-worker/app/shared_table.c fcgi-worker/app/shared_table.h \
	fcgi-worker/app/test_controls.h \
	fcgi-worker/app/test_hooks.c fcgi-worker/app/test_hooks.h
