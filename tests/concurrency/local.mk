concurrency_tests = \
	tests/concurrency/anomalies.test tests/concurrency/events.test tests/concurrency/indexes.test \
	tests/concurrency/hot_routes.test tests/concurrency/index_races.test \
	tests/concurrency/locks.test tests/concurrency/long_work.test tests/concurrency/protections.test \
	tests/concurrency/pipelined.test tests/concurrency/random.test tests/concurrency/requests.test \
	tests/concurrency/shared.test tests/concurrency/transactions.test
check_PROGRAMS += $(concurrency_tests)
TESTS += $(concurrency_tests)

check_LTLIBRARIES += tests/concurrency/contender.la
tests_concurrency_contender_la_SOURCES = tests/concurrency/contender.c
tests_concurrency_contender_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_concurrency_contender_la_LIBADD = libgempool.la

check_LTLIBRARIES += libtestrivals.la
libtestrivals_la_SOURCES = tests/concurrency/rivals.c tests/concurrency/rivals.h
rival_libs = libtestrivals.la $(DB_TEST_LIBS)

tests_concurrency_anomalies_test_SOURCES = tests/concurrency/anomalies.c
tests_concurrency_anomalies_test_LDADD = $(rival_libs)
tests_concurrency_events_test_SOURCES = tests/concurrency/events.c
tests_concurrency_events_test_LDADD = $(rival_libs)
tests_concurrency_hot_routes_test_SOURCES = tests/concurrency/hot_routes.c
tests_concurrency_hot_routes_test_LDADD = libtestsite.la libtestpeer.la $(rival_libs)
tests_concurrency_indexes_test_SOURCES = tests/concurrency/indexes.c
tests_concurrency_indexes_test_LDADD = $(rival_libs)
tests_concurrency_index_races_test_SOURCES = tests/concurrency/index_races.c
tests_concurrency_index_races_test_LDADD = $(rival_libs)
tests_concurrency_locks_test_SOURCES = tests/concurrency/locks.c
tests_concurrency_locks_test_LDADD = $(rival_libs)
EXTRA_DIST += tests/concurrency/long_work.lua
tests_concurrency_long_work_test_SOURCES = tests/concurrency/long_work.c
tests_concurrency_long_work_test_LDADD = $(site_libs)
tests_concurrency_protections_test_SOURCES = tests/concurrency/protections.c
tests_concurrency_protections_test_LDADD = $(rival_libs)
tests_concurrency_pipelined_test_SOURCES = \
	tests/concurrency/model.c tests/concurrency/model.h tests/concurrency/moves.c tests/concurrency/moves.h \
	tests/concurrency/pipelined.c
tests_concurrency_pipelined_test_LDADD = $(DB_TEST_LIBS)
tests_concurrency_random_test_SOURCES = \
	tests/concurrency/model.c tests/concurrency/model.h tests/concurrency/moves.c tests/concurrency/moves.h \
	tests/concurrency/random.c
tests_concurrency_random_test_LDADD = $(DB_TEST_LIBS)
tests_concurrency_requests_test_SOURCES = tests/concurrency/requests.c
tests_concurrency_requests_test_LDADD = libtestsite.la libtestpeer.la $(rival_libs)
tests_concurrency_shared_test_SOURCES = tests/concurrency/shared.c
tests_concurrency_shared_test_LDADD = $(rival_libs)
tests_concurrency_transactions_test_SOURCES = tests/concurrency/transactions.c
tests_concurrency_transactions_test_LDADD = $(rival_libs)
