check_LTLIBRARIES += libtestledger.la tests/control/data/specimen.la
libtestledger_la_SOURCES = tests/control/data/ledger.c tests/control/data/ledger.h
ledger_libs = libtestledger.la libtestsite.la libtestpeer.la $(DB_TEST_LIBS)

tests_control_data_specimen_la_SOURCES = tests/control/data/specimen.c
tests_control_data_specimen_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_control_data_specimen_la_LIBADD = libgempool.la
EXTRA_DIST += tests/control/data/formats

ledger_tests = \
	tests/control/backup/backup.test \
	tests/control/data/compaction.test \
	tests/control/data/damage.test \
	tests/control/data/export.test \
	tests/control/data/released.test \
	tests/control/data/full.test \
	tests/control/data/import.test \
	tests/control/data/space.test \
	tests/control/data/verify.test
check_PROGRAMS += $(ledger_tests)
TESTS += $(ledger_tests)

tests_control_backup_backup_test_SOURCES = tests/control/backup/backup.c
tests_control_backup_backup_test_LDADD = $(ledger_libs)
tests_control_data_compaction_test_SOURCES = tests/control/data/compaction.c
tests_control_data_compaction_test_LDADD = $(ledger_libs)
tests_control_data_damage_test_SOURCES = tests/control/data/damage.c
tests_control_data_damage_test_LDADD = $(ledger_libs)
tests_control_data_export_test_SOURCES = tests/control/data/export.c
tests_control_data_export_test_LDADD = $(ledger_libs)
tests_control_data_released_test_SOURCES = tests/control/data/released.c
tests_control_data_released_test_LDADD = liblog.la $(ledger_libs)
tests_control_data_full_test_SOURCES = tests/control/data/full.c
tests_control_data_full_test_LDADD = $(ledger_libs)
tests_control_data_import_test_SOURCES = tests/control/data/import.c
tests_control_data_import_test_LDADD = libexport.la $(ledger_libs)
tests_control_data_space_test_SOURCES = tests/control/data/space.c
tests_control_data_space_test_LDADD = $(ledger_libs)
tests_control_data_verify_test_SOURCES = tests/control/data/verify.c
tests_control_data_verify_test_LDADD = $(ledger_libs)
EXTRA_tests_control_data_verify_test_DEPENDENCIES = tests/system/flush_gate.so
