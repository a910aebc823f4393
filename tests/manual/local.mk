check_PROGRAMS += tests/manual/manual.test
TESTS += tests/manual/manual.test
EXTRA_DIST += tests/manual/surroundings.h

tests_manual_manual_test_SOURCES = \
	tests/manual/code.c tests/manual/commands.c tests/manual/links.c tests/manual/manual.c \
	tests/manual/names.c tests/manual/page.c tests/manual/page.h
tests_manual_manual_test_LDADD = libtesthome.la libcore.la libtestmain.la
