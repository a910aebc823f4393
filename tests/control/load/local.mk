load_tests = tests/control/load/failures.test tests/control/load/files.test
check_PROGRAMS += $(load_tests)
TESTS += $(load_tests)
load_test_sources = tests/control/load/shop.c tests/control/load/shop.h

tests_control_load_failures_test_SOURCES = tests/control/load/failures.c $(load_test_sources)
tests_control_load_failures_test_LDADD = $(DB_TEST_LIBS)
tests_control_load_files_test_SOURCES = tests/control/load/files.c $(load_test_sources)
tests_control_load_files_test_LDADD = $(DB_TEST_LIBS) $(SQLITE_LIBS)
