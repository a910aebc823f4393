check_LTLIBRARIES += libtestwatch.la
libtestwatch_la_SOURCES = tests/control/monitor/watch.c tests/control/monitor/watch.h

monitor_tests = \
	tests/control/monitor/console.test \
	tests/control/monitor/metrics.test \
	tests/control/monitor/pages.test \
	tests/control/monitor/status.test
check_PROGRAMS += $(monitor_tests)
TESTS += $(monitor_tests)

watch_libs = libtestwatch.la $(site_libs) $(JANSSON_LIBS)
tests_control_monitor_console_test_SOURCES = tests/control/monitor/console.c
tests_control_monitor_console_test_LDADD = $(watch_libs) liblog.la $(DB_CLIENT)
tests_control_monitor_metrics_test_SOURCES = tests/control/monitor/metrics.c
tests_control_monitor_metrics_test_LDADD = $(watch_libs)
tests_control_monitor_pages_test_SOURCES = tests/control/monitor/pages.c tests/sites/browser.c tests/sites/browser.h
tests_control_monitor_pages_test_LDADD = $(watch_libs) liblog.la $(DB_CLIENT)
tests_control_monitor_status_test_SOURCES = tests/control/monitor/status.c
tests_control_monitor_status_test_LDADD = $(watch_libs)
