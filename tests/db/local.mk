check_LTLIBRARIES += libtestobjects.la
libtestobjects_la_SOURCES = \
	tests/support/gem_side.c tests/support/gem_side.h tests/support/objects.c tests/support/objects.h
DB_TEST_LIBS = libtestobjects.la libtesthome.la libtestmain.la $(DB_CLIENT)

check_PROGRAMS += tests/db/core.test
TESTS += tests/db/core.test
tests_db_core_test_SOURCES = tests/db/core.c
tests_db_core_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/text_and_files.test
TESTS += tests/db/text_and_files.test
tests_db_text_and_files_test_SOURCES = tests/db/text_and_files.c
tests_db_text_and_files_test_LDADD = libcore.la libtestmain.la $(JANSSON_LIBS) $(SODIUM_LIBS)

check_PROGRAMS += tests/db/wire.test
TESTS += tests/db/wire.test
tests_db_wire_test_SOURCES = tests/db/wire.c
tests_db_wire_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/key_sets.test
TESTS += tests/db/key_sets.test
tests_db_key_sets_test_SOURCES = tests/db/key_sets.c
tests_db_key_sets_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/objects.test
TESTS += tests/db/objects.test
tests_db_objects_test_SOURCES = tests/db/objects.c
tests_db_objects_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/scans.test
TESTS += tests/db/scans.test
tests_db_scans_test_SOURCES = tests/db/scans.c
tests_db_scans_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/pipeline.test
TESTS += tests/db/pipeline.test
tests_db_pipeline_test_SOURCES = tests/db/pipeline.c
tests_db_pipeline_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/interleaving.test
TESTS += tests/db/interleaving.test
tests_db_interleaving_test_SOURCES = \
	tests/db/interleaving.c tests/db/interleaving.h tests/db/interleaving_model.c fcgi-worker/scheduler/stacks.c
tests_db_interleaving_test_CFLAGS = $(AM_CFLAGS)
tests_db_interleaving_test_LDADD = $(DB_TEST_LIBS) $(CONTEXT_LIBS)

check_PROGRAMS += tests/db/space.test
TESTS += tests/db/space.test
tests_db_space_test_SOURCES = tests/db/space.c
tests_db_space_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/session.test
TESTS += tests/db/session.test
tests_db_session_test_SOURCES = tests/db/session.c
tests_db_session_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/stone.test
TESTS += tests/db/stone.test
tests_db_stone_test_SOURCES = tests/db/stone.c
tests_db_stone_test_LDADD = libstore.la $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/checksum.test
TESTS += tests/db/checksum.test
tests_db_checksum_test_SOURCES = tests/db/checksum.c
tests_db_checksum_test_LDADD = libdisk.la $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/collector.test
TESTS += tests/db/collector.test
tests_db_collector_test_SOURCES = tests/db/collector.c
tests_db_collector_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/continuations.test
TESTS += tests/db/continuations.test
tests_db_continuations_test_SOURCES = tests/db/continuations.c
tests_db_continuations_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/history.test
TESTS += tests/db/history.test
tests_db_history_test_SOURCES = tests/db/history.c
tests_db_history_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/old_views.test
TESTS += tests/db/old_views.test
tests_db_old_views_test_SOURCES = tests/db/old_views.c db/stone/history_usage.c
tests_db_old_views_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/blocks.test
TESTS += tests/db/blocks.test
tests_db_blocks_test_SOURCES = tests/db/blocks.c db/cluster/host_cache.c $(page_cache_sources)
tests_db_blocks_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/page_cache.test
TESTS += tests/db/page_cache.test
tests_db_page_cache_test_SOURCES = tests/db/page_cache.c
tests_db_page_cache_test_LDADD = $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/records.test
TESTS += tests/db/records.test
tests_db_records_test_SOURCES = tests/db/records.c
tests_db_records_test_LDADD = libstore.la $(DB_TEST_LIBS)

check_PROGRAMS += tests/db/link.test
TESTS += tests/db/link.test
tests_db_link_test_SOURCES = tests/db/link.c
tests_db_link_test_LDADD = $(DB_CLIENT) libtestmain.la
