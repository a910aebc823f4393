# Link it before libtestmain.la.
check_LTLIBRARIES += libtesthome.la
libtesthome_la_SOURCES = tests/support/home.c tests/support/home.h

control_tests = \
	tests/control/command.test \
	tests/control/nginx.test \
	tests/control/settings.test \
	tests/control/supervisor.test
check_PROGRAMS += $(control_tests)
TESTS += $(control_tests)

tests_control_command_test_SOURCES = tests/control/command.c tests/control/bank.h
tests_control_command_test_LDADD = libtesthome.la libtestmain.la
tests_control_nginx_test_SOURCES = tests/control/nginx.c tests/control/bank.h
tests_control_nginx_test_LDADD = libtesthome.la libtestmain.la
tests_control_settings_test_SOURCES = tests/control/settings.c
tests_control_settings_test_LDADD = libregistry.la libcore.la libtestmain.la
tests_control_supervisor_test_SOURCES = tests/control/supervisor.c tests/control/bank.h
tests_control_supervisor_test_LDADD = libtesthome.la libtestmain.la $(JANSSON_LIBS)

check_LTLIBRARIES += tests/control/unready.la
tests_control_unready_la_SOURCES = tests/control/unready.c
tests_control_unready_la_LDFLAGS = -module -avoid-version -rpath /nowhere
