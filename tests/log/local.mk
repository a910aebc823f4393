check_LTLIBRARIES += tests/log/app.la
tests_log_app_la_SOURCES = tests/log/app.c
# It must have lines to find whatever CFLAGS says.
tests_log_app_la_CFLAGS = $(AM_CFLAGS) -g -fno-optimize-sibling-calls
tests_log_app_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_log_app_la_LIBADD = libgempool.la

log_tests = tests/log/entries.test tests/log/stacks.test
check_PROGRAMS += $(log_tests)
TESTS += $(log_tests)

tests_log_entries_test_SOURCES = tests/log/entries.c tests/log/listing.h control/log/masking.c \
	fcgi-worker/log/stack.c
# Flags of its own give it objects of its own, apart from the library's.
tests_log_entries_test_CFLAGS = $(AM_CFLAGS)
tests_log_entries_test_LDADD = liblog.la $(DB_TEST_LIBS) $(SODIUM_LIBS)
tests_log_stacks_test_SOURCES = tests/log/stacks.c tests/log/listing.h
tests_log_stacks_test_LDADD = libtestsite.la libtestpeer.la $(DB_TEST_LIBS) $(JANSSON_LIBS)
