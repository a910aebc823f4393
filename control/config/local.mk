# A library of its own, so that tests can link it.
noinst_LTLIBRARIES += libregistry.la
libregistry_la_SOURCES = \
	control/config/conf.c control/config/conf.h \
	control/config/listener.c control/config/listener.h \
	control/config/lua_files.c control/config/lua_files.h \
	control/config/registry.c control/config/registry.h \
	control/config/setting_values.c control/config/setting_values.h \
	control/config/settings.c control/config/settings.h \
	control/config/sockets.c control/config/sockets.h \
	control/config/templates.c control/config/templates.h
libregistry_la_LIBADD = libcontrolbase.la
