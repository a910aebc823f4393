check_LTLIBRARIES += libtestwatch.la
libtestwatch_la_SOURCES = tests/monitor/watch.c tests/monitor/watch.h

monitor_tests = tests/monitor/metrics.test tests/monitor/status.test
check_PROGRAMS += $(monitor_tests)
TESTS += $(monitor_tests)

watch_libs = libtestwatch.la $(site_libs) $(JANSSON_LIBS)
tests_monitor_metrics_test_SOURCES = tests/monitor/metrics.c
tests_monitor_metrics_test_LDADD = $(watch_libs)
tests_monitor_status_test_SOURCES = tests/monitor/status.c
tests_monitor_status_test_LDADD = $(watch_libs)
