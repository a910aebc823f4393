check_LTLIBRARIES += libtestfixture.la
libtestfixture_la_SOURCES = \
	tests/torture/disk/drive.c tests/torture/disk/drive.h \
	tests/torture/disk/fixture.c tests/torture/disk/fixture.h \
	tests/torture/disk/trace.h
fixture_libs = libtestfixture.la libdisk.la libtesthistory.la $(DB_TEST_LIBS)

# They are preloaded, so they must not need a sanitizer's runtime.
shims = tests/torture/disk/file_shim.so tests/torture/disk/memory_shim.so
$(shims): tests/torture/disk/%.so: tests/torture/disk/%.c tests/torture/disk/trace.h
	@$(MKDIR_P) tests/torture/disk
	$(AM_V_CC)$(CC) -D_GNU_SOURCE -I$(srcdir) $(AM_CFLAGS) -g -fno-sanitize=all -shared -fPIC -o $@ $<
EXTRA_DIST += tests/torture/disk/file_shim.c tests/torture/disk/memory_shim.c
CLEANFILES += $(shims)

check_PROGRAMS += tests/torture/disk/evict
tests_torture_disk_evict_SOURCES = tests/torture/disk/evict.c
tests_torture_disk_evict_LDADD = libtestfixture.la libcore.la $(CHECK_LIBS)

fixture_tests = \
	tests/torture/disk/failures.test tests/torture/disk/gems.test tests/torture/disk/power.test \
	tests/torture/disk/upgrade.test
check_PROGRAMS += $(fixture_tests)
TESTS += $(fixture_tests)

tests_torture_disk_failures_test_SOURCES = tests/torture/disk/failures.c
tests_torture_disk_failures_test_LDADD = $(fixture_libs)
EXTRA_tests_torture_disk_failures_test_DEPENDENCIES = $(shims) tests/torture/disk/evict
tests_torture_disk_power_test_SOURCES = tests/torture/disk/power.c
tests_torture_disk_power_test_LDADD = $(fixture_libs)
EXTRA_tests_torture_disk_power_test_DEPENDENCIES = $(shims) tests/torture/disk/evict
tests_torture_disk_gems_test_SOURCES = tests/torture/disk/gems.c
tests_torture_disk_gems_test_LDADD = libtestpeer.la $(fixture_libs)
EXTRA_tests_torture_disk_gems_test_DEPENDENCIES = $(shims) tests/torture/disk/evict
tests_torture_disk_upgrade_test_SOURCES = tests/torture/disk/upgrade.c
tests_torture_disk_upgrade_test_LDADD = $(fixture_libs)
EXTRA_tests_torture_disk_upgrade_test_DEPENDENCIES = $(shims) tests/torture/disk/evict
