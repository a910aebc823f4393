# Each suite is one program, named FOLDER/NAME.test, that defines test_suite().
check_LTLIBRARIES += libtestmain.la
libtestmain_la_SOURCES = tests/support/main.c tests/support/suite.h
libtestmain_la_LIBADD = $(CHECK_LIBS) $(TALLOC_LIBS)

TEST_EXTENSIONS = .test
AM_TESTS_ENVIRONMENT = \
	export GEMPOOL_BUILD='$(abs_builddir)' GEMPOOL_SOURCE='$(abs_srcdir)' \
	GEMPOOL_COMMAND='$(abs_builddir)/gempool';

include tests/db/local.mk
include tests/fcgi-worker/local.mk
include tests/control/local.mk
include tests/system/local.mk
include tests/migrations/local.mk
include tests/tasks/local.mk
include tests/sites/local.mk
include tests/concurrency/local.mk
include tests/collections/local.mk
include tests/faults/local.mk
include tests/log/local.mk
include tests/control/data/local.mk
include tests/control/load/local.mk
include tests/control/monitor/local.mk
include tests/deploy/local.mk
include tests/kit/local.mk
include tests/clients/local.mk
include tests/lua/local.mk
include tests/interface/local.mk
include tests/manual/local.mk
include tests/torture/local.mk
include tests/cluster/local.mk
