check_LTLIBRARIES += libtestledger.la
libtestledger_la_SOURCES = tests/data/ledger.c tests/data/ledger.h
ledger_libs = libtestledger.la libtestsite.la libtestpeer.la $(DB_TEST_LIBS)

ledger_tests = tests/data/backup.test tests/data/compaction.test tests/data/damage.test tests/data/full.test
check_PROGRAMS += $(ledger_tests)
TESTS += $(ledger_tests)

tests_data_backup_test_SOURCES = tests/data/backup.c
tests_data_backup_test_LDADD = $(ledger_libs)
tests_data_compaction_test_SOURCES = tests/data/compaction.c
tests_data_compaction_test_LDADD = $(ledger_libs)
tests_data_damage_test_SOURCES = tests/data/damage.c
tests_data_damage_test_LDADD = $(ledger_libs)
tests_data_full_test_SOURCES = tests/data/full.c
tests_data_full_test_LDADD = $(ledger_libs)
