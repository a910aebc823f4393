# A library of its own, so that tests can link it.
noinst_LTLIBRARIES += libcontrolbase.la
libcontrolbase_la_SOURCES = \
	control/base/command.h \
	control/base/failure.c control/base/failure.h \
	control/base/files.c control/base/files.h \
	control/base/path_owner.c control/base/path_owner.h \
	control/base/progress.c control/base/progress.h \
	control/base/text.c control/base/text.h
libcontrolbase_la_LIBADD = $(JANSSON_LIBS)

gempool_SOURCES += control/base/process.c control/base/process.h
