# `make check` tests the checker and tries a sample of disk/. `make torture` runs the rest: see docs/torture.md.
check_LTLIBRARIES += libtesthistory.la
libtesthistory_la_SOURCES = \
	tests/torture/chance.c tests/torture/chance.h \
	tests/torture/checker.c tests/torture/checker.h \
	tests/torture/clients.c tests/torture/clients.h \
	tests/torture/history.c tests/torture/history.h \
	tests/torture/order.c tests/torture/order.h

check_PROGRAMS += tests/torture/anomalies.test
TESTS += tests/torture/anomalies.test
tests_torture_anomalies_test_SOURCES = tests/torture/anomalies.c
tests_torture_anomalies_test_LDADD = libtesthistory.la libcore.la libtestmain.la

check_LTLIBRARIES += tests/torture/lists.la
tests_torture_lists_la_SOURCES = tests/torture/lists.c
tests_torture_lists_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_torture_lists_la_LIBADD = libgempool.la

check_PROGRAMS += tests/torture/interleaving.test
TESTS += tests/torture/interleaving.test
tests_torture_interleaving_test_SOURCES = tests/torture/interleaving.c
tests_torture_interleaving_test_LDADD = libtesthistory.la $(site_libs)

check_PROGRAMS += tests/torture/kills.test
tests_torture_kills_test_SOURCES = tests/torture/kills.c tests/torture/injector.c tests/torture/injector.h
tests_torture_kills_test_LDADD = libtesthistory.la $(site_libs)

check_PROGRAMS += tests/torture/mutant-stone
tests_torture_mutant_stone_SOURCES = tests/torture/mutant.c $(gempool_stone_SOURCES)
tests_torture_mutant_stone_LDADD = $(gempool_stone_LDADD)
tests_torture_mutant_stone_LDFLAGS = \
	-Wl,--wrap=repository_commit,--wrap=store_flush,--wrap=fdatasync \
	-Wl,--wrap=cache_write,--wrap=block_add,--wrap=block_write,--wrap=block_clear \
	-Wl,--wrap=versions_key_changed,--wrap=read_operation

include tests/torture/disk/local.mk
include tests/torture/fuzz/local.mk

EXTRA_DIST += tests/torture/run

# `all` runs a make of its own, which would race with a sibling target for the library.
.PHONY: torture
torture: all
	+$(AM_TESTS_ENVIRONMENT) MAKE='$(MAKE)' $(srcdir)/tests/torture/run
