check_LTLIBRARIES += libtestwatch.la
libtestwatch_la_SOURCES = tests/monitor/watch.c tests/monitor/watch.h

monitor_tests = \
	tests/monitor/console.test tests/monitor/metrics.test tests/monitor/pages.test tests/monitor/status.test
check_PROGRAMS += $(monitor_tests)
TESTS += $(monitor_tests)

watch_libs = libtestwatch.la $(site_libs) $(JANSSON_LIBS)
tests_monitor_console_test_SOURCES = tests/monitor/console.c
tests_monitor_console_test_LDADD = $(watch_libs) liblog.la $(DB_CLIENT)
tests_monitor_metrics_test_SOURCES = tests/monitor/metrics.c
tests_monitor_metrics_test_LDADD = $(watch_libs)
tests_monitor_pages_test_SOURCES = tests/monitor/pages.c tests/sites/browser.c tests/sites/browser.h
tests_monitor_pages_test_LDADD = $(watch_libs) liblog.la $(DB_CLIENT)
tests_monitor_status_test_SOURCES = tests/monitor/status.c
tests_monitor_status_test_LDADD = $(watch_libs)
