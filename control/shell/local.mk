gempool_SOURCES += control/shell/command.c control/shell/commands.h

pkglibexec_PROGRAMS += gempool-shell
gempool_shell_SOURCES = \
	control/shell/kit.c \
	control/shell/main.c \
	control/shell/prompt.c \
	control/shell/run.c \
	control/shell/sessions.c \
	control/shell/shell.h
nodist_gempool_shell_SOURCES = control/shell/scripts.c
gempool_shell_CPPFLAGS = $(AM_CPPFLAGS) $(LUA_CFLAGS) $(EDIT_CFLAGS)
gempool_shell_LDADD = liblua_binding.la libgempool.la $(EDIT_LIBS)

shell_scripts = control/shell/help.lua control/shell/show.lua control/shell/test.lua \
	control/shell/types.lua types/gempool.lua
EXTRA_DIST += $(shell_scripts)
CLEANFILES += control/shell/scripts.c

typesdir = $(pkgdatadir)/types
dist_types_DATA = types/gempool.lua types/gempool_test.lua

# NAME.lua becomes the string lua_NAME.
control/shell/scripts.c: $(shell_scripts)
	$(AM_V_GEN)$(MKDIR_P) control/shell && for file in $(shell_scripts); do \
		echo "const char lua_`basename $$file .lua`[] ="; \
		$(as_c_string) "$(srcdir)/$$file" || exit 1; \
		echo ';'; \
	done >$@.tmp && mv $@.tmp $@
