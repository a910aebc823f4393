lua_tests = \
	tests/lua/interleaving.test tests/lua/passwords.test tests/lua/shared_state.test tests/lua/state.test \
	tests/lua/changes.test tests/lua/bank.test tests/lua/scripts.test tests/lua/serve.test tests/lua/shell.test tests/lua/tutorial.test
check_PROGRAMS += $(lua_tests)
TESTS += $(lua_tests)
EXTRA_DIST += \
	tests/lua/data.lua tests/lua/tables.lua tests/lua/tables/site.lua tests/lua/tables/twins.lua \
	tests/lua/interleaving.lua tests/lua/passwords.lua tests/lua/state.lua tests/lua/stops.lua \
	tests/lua/collections.lua tests/lua/collections/blog.lua tests/lua/queries.lua \
	tests/lua/languages.lua tests/lua/shared_state.lua \
	tests/lua/fails.lua tests/lua/handlers.lua tests/lua/objects.lua tests/lua/tasks.lua tests/lua/worker.lua \
	tests/lua/probe/late.lua tests/lua/probe/lib/money.lua tests/lua/probe/probe.lua tests/lua/system/sets_global.lua

tests_lua_bank_test_SOURCES = tests/system/bank.c
tests_lua_bank_test_CPPFLAGS = $(AM_CPPFLAGS) -DBANK_IN_LUA
tests_lua_bank_test_LDADD = $(site_libs)
check_LTLIBRARIES += tests/lua/notes.la
tests_lua_notes_la_SOURCES = tests/lua/notes.c
tests_lua_notes_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_lua_notes_la_LIBADD = libgempool.la
tests_lua_changes_test_SOURCES = tests/lua/changes.c tests/lua/serving.h
tests_lua_changes_test_LDADD = $(site_libs)
tests_lua_interleaving_test_SOURCES = tests/lua/interleaving.c tests/lua/stops.h
tests_lua_interleaving_test_LDADD = $(site_libs)
tests_lua_passwords_test_SOURCES = tests/lua/passwords.c
tests_lua_passwords_test_LDADD = $(site_libs)
tests_lua_shared_state_test_SOURCES = tests/lua/shared_state.c tests/lua/stops.h
tests_lua_shared_state_test_LDADD = $(site_libs)
tests_lua_state_test_SOURCES = tests/lua/state.c tests/lua/stops.h
tests_lua_state_test_LDADD = $(site_libs)
tests_lua_scripts_test_SOURCES = tests/lua/scripts.c
tests_lua_scripts_test_LDADD = $(site_libs)
tests_lua_serve_test_SOURCES = tests/lua/serve.c tests/lua/serving.h
tests_lua_serve_test_LDADD = $(site_libs)
tests_lua_shell_test_SOURCES = tests/lua/shell.c
tests_lua_shell_test_LDADD = $(site_libs)
tests_lua_tutorial_test_SOURCES = tests/lua/tutorial.c tests/lua/serving.h
tests_lua_tutorial_test_LDADD = $(site_libs)
