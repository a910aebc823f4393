check_LTLIBRARIES += libtestledger.la tests/data/specimen.la
libtestledger_la_SOURCES = tests/data/ledger.c tests/data/ledger.h
ledger_libs = libtestledger.la libtestsite.la libtestpeer.la $(DB_TEST_LIBS)

tests_data_specimen_la_SOURCES = tests/data/specimen.c
tests_data_specimen_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_data_specimen_la_LIBADD = libgempool.la
EXTRA_DIST += tests/data/formats

ledger_tests = tests/data/backup.test tests/data/compaction.test tests/data/damage.test tests/data/export.test \
	tests/data/released.test tests/data/full.test tests/data/import.test tests/data/space.test \
	tests/data/verify.test
check_PROGRAMS += $(ledger_tests)
TESTS += $(ledger_tests)

tests_data_backup_test_SOURCES = tests/data/backup.c
tests_data_backup_test_LDADD = $(ledger_libs)
tests_data_compaction_test_SOURCES = tests/data/compaction.c
tests_data_compaction_test_LDADD = $(ledger_libs)
tests_data_damage_test_SOURCES = tests/data/damage.c
tests_data_damage_test_LDADD = $(ledger_libs)
tests_data_export_test_SOURCES = tests/data/export.c
tests_data_export_test_LDADD = $(ledger_libs)
tests_data_released_test_SOURCES = tests/data/released.c
tests_data_released_test_LDADD = liblog.la $(ledger_libs)
tests_data_full_test_SOURCES = tests/data/full.c
tests_data_full_test_LDADD = $(ledger_libs)
tests_data_import_test_SOURCES = tests/data/import.c
tests_data_import_test_LDADD = libexport.la $(ledger_libs)
tests_data_space_test_SOURCES = tests/data/space.c
tests_data_space_test_LDADD = $(ledger_libs)
tests_data_verify_test_SOURCES = tests/data/verify.c
tests_data_verify_test_LDADD = $(ledger_libs)
