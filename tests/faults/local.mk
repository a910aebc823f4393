check_LTLIBRARIES += tests/faults/unruly.la
tests_faults_unruly_la_SOURCES = tests/faults/unruly.c
tests_faults_unruly_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_faults_unruly_la_LIBADD = libgempool.la

faults_tests = \
	tests/faults/example.test tests/faults/guards.test tests/faults/handlers.test \
	tests/faults/interactive.test tests/faults/waits.test tests/faults/watchdog.test
check_PROGRAMS += $(faults_tests)
TESTS += $(faults_tests)

tests_faults_example_test_SOURCES = tests/faults/example.c tests/faults/serve.h
tests_faults_example_test_LDADD = $(site_libs)
tests_faults_guards_test_SOURCES = tests/faults/guards.c
tests_faults_guards_test_LDADD = libtestobjects.la libtesthome.la libtestmain.la libgempool.la $(DB_CLIENT)
tests_faults_handlers_test_SOURCES = tests/faults/handlers.c tests/faults/serve.h
tests_faults_handlers_test_LDADD = $(site_libs)
tests_faults_interactive_test_SOURCES = tests/faults/interactive.c tests/faults/serve.h
tests_faults_interactive_test_LDADD = $(site_libs)
tests_faults_waits_test_SOURCES = tests/faults/waits.c tests/faults/serve.h
tests_faults_waits_test_LDADD = $(site_libs)
tests_faults_watchdog_test_SOURCES = tests/faults/watchdog.c tests/faults/serve.h
tests_faults_watchdog_test_LDADD = $(site_libs)
