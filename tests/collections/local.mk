collection_tests = \
	tests/collections/building.test tests/collections/changes.test tests/collections/differential.test \
	tests/collections/queries.test tests/collections/records.test
check_PROGRAMS += $(collection_tests)
TESTS += $(collection_tests)

check_LTLIBRARIES += libtestblog.la
libtestblog_la_SOURCES = tests/collections/blog.c tests/collections/blog.h
blog_libs = libtestblog.la $(rival_libs)

tests_collections_building_test_SOURCES = tests/collections/building.c
tests_collections_building_test_LDADD = $(blog_libs)
tests_collections_changes_test_SOURCES = tests/collections/changes.c
tests_collections_changes_test_LDADD = $(blog_libs)
tests_collections_differential_test_SOURCES = tests/collections/differential.c
tests_collections_differential_test_LDADD = $(blog_libs) $(SQLITE_LIBS)
tests_collections_queries_test_SOURCES = tests/collections/queries.c
tests_collections_queries_test_LDADD = $(blog_libs)
tests_collections_records_test_SOURCES = tests/collections/records.c
tests_collections_records_test_LDADD = $(blog_libs)

search_tests = tests/collections/fts5.test tests/collections/search.test tests/collections/words.test
check_PROGRAMS += $(search_tests)
TESTS += $(search_tests)
tests_collections_fts5_test_SOURCES = tests/collections/fts5.c
tests_collections_fts5_test_LDADD = $(blog_libs) $(SQLITE_LIBS)
tests_collections_search_test_SOURCES = tests/collections/search.c
tests_collections_search_test_LDADD = $(blog_libs)
tests_collections_words_test_SOURCES = tests/collections/words.c
tests_collections_words_test_LDADD = $(DB_TEST_LIBS)
