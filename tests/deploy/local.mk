deploy_tests = \
	tests/deploy/accounts.test \
	tests/deploy/listeners.test \
	tests/deploy/logs.test \
	tests/deploy/manual.test \
	tests/deploy/packaging.test \
	tests/deploy/web_servers.test
check_PROGRAMS += $(deploy_tests)
TESTS += $(deploy_tests)

tests_deploy_accounts_test_SOURCES = tests/deploy/accounts.c tests/deploy/host.h
tests_deploy_accounts_test_LDADD = $(site_libs)
tests_deploy_listeners_test_SOURCES = tests/deploy/listeners.c tests/deploy/host.h
tests_deploy_listeners_test_LDADD = $(site_libs)
tests_deploy_logs_test_SOURCES = tests/deploy/logs.c tests/deploy/host.h
tests_deploy_logs_test_LDADD = $(site_libs)
tests_deploy_manual_test_SOURCES = tests/deploy/manual.c tests/deploy/host.h
tests_deploy_manual_test_LDADD = $(site_libs)
tests_deploy_packaging_test_SOURCES = tests/deploy/packaging.c tests/deploy/host.h
tests_deploy_packaging_test_LDADD = $(site_libs)
tests_deploy_web_servers_test_SOURCES = tests/deploy/web_servers.c tests/deploy/host.h
tests_deploy_web_servers_test_LDADD = $(site_libs)

check_LTLIBRARIES += tests/deploy/mirror.la
tests_deploy_mirror_la_SOURCES = tests/deploy/mirror.c
tests_deploy_mirror_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_deploy_mirror_la_LIBADD = libgempool.la
