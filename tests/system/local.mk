check_LTLIBRARIES += libtestsite.la tests/system/probe.la
libtestsite_la_SOURCES = \
	tests/support/http_client.c tests/support/http_client.h \
	tests/system/site.c tests/system/site.h

# Without -rpath, libtool makes no shared object of something that is not installed.
tests_system_probe_la_SOURCES = tests/system/probe.c
tests_system_probe_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_system_probe_la_LIBADD = libgempool.la

# It is preloaded into programs such as the shell and nginx too, so it must not need a sanitizer's runtime.
check_DATA = tests/system/flush_gate.so
tests/system/flush_gate.so: tests/system/flush_gate.c
	@$(MKDIR_P) tests/system
	$(AM_V_CC)$(CC) -D_GNU_SOURCE $(AM_CFLAGS) -fno-sanitize=all -shared -fPIC -o $@ \
		$(srcdir)/tests/system/flush_gate.c
EXTRA_DIST += tests/system/flush_gate.c
CLEANFILES += tests/system/flush_gate.so

system_tests = \
	tests/system/bank.test tests/system/installed.test tests/system/invariants.test \
	tests/system/web.test
check_PROGRAMS += $(system_tests)
TESTS += $(system_tests)

site_libs = libtestsite.la libtestpeer.la libtesthome.la libcore.la libtestmain.la
tests_system_bank_test_SOURCES = tests/system/bank.c
tests_system_bank_test_LDADD = $(site_libs)
tests_system_installed_test_SOURCES = tests/system/installed.c
tests_system_installed_test_LDADD = $(site_libs)
tests_system_invariants_test_SOURCES = tests/system/invariants.c
tests_system_invariants_test_LDADD = $(site_libs)
tests_system_web_test_SOURCES = tests/system/web.c
tests_system_web_test_LDADD = $(site_libs)

check_LTLIBRARIES += tests/system/freezer.la
tests_system_freezer_la_SOURCES = tests/system/freezer.c
tests_system_freezer_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_system_freezer_la_LIBADD = libgempool.la

check_PROGRAMS += tests/system/frozen_reader.test
TESTS += tests/system/frozen_reader.test
tests_system_frozen_reader_test_SOURCES = tests/system/frozen_reader.c
tests_system_frozen_reader_test_LDADD = libtestsite.la libtestpeer.la $(DB_TEST_LIBS)
