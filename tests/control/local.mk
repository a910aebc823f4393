# Link it before libtestmain.la.
check_LTLIBRARIES += libtesthome.la
libtesthome_la_SOURCES = tests/support/home.c tests/support/home.h

control_tests = \
	tests/control/commands/command.test \
	tests/control/commands/homes.test \
	tests/control/nginx/nginx.test \
	tests/control/config/settings.test \
	tests/control/supervisor/supervisor.test
check_PROGRAMS += $(control_tests)
TESTS += $(control_tests)

tests_control_commands_command_test_SOURCES = tests/control/commands/command.c tests/support/bank.h
tests_control_commands_command_test_LDADD = libtesthome.la libtestmain.la
tests_control_commands_homes_test_SOURCES = tests/control/commands/homes.c
tests_control_commands_homes_test_LDADD = $(site_libs)
tests_control_nginx_nginx_test_SOURCES = tests/control/nginx/nginx.c tests/support/bank.h
tests_control_nginx_nginx_test_LDADD = libtesthome.la libtestmain.la
tests_control_config_settings_test_SOURCES = tests/control/config/settings.c
tests_control_config_settings_test_LDADD = libregistry.la libcore.la libtestmain.la
tests_control_supervisor_supervisor_test_SOURCES = tests/control/supervisor/supervisor.c tests/support/bank.h
tests_control_supervisor_supervisor_test_LDADD = libtesthome.la libtestmain.la $(JANSSON_LIBS)

check_LTLIBRARIES += tests/control/supervisor/unready.la
tests_control_supervisor_unready_la_SOURCES = tests/control/supervisor/unready.c
tests_control_supervisor_unready_la_LDFLAGS = -module -avoid-version -rpath /nowhere
