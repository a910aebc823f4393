kit_tests = tests/kit/examples.test tests/kit/kit.test
check_PROGRAMS += $(kit_tests)
TESTS += $(kit_tests)

check_LTLIBRARIES += tests/kit/diary.la
tests_kit_diary_la_SOURCES = tests/kit/diary.c
tests_kit_diary_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_kit_diary_la_LIBADD = libgempool.la

tests_kit_examples_test_SOURCES = tests/kit/examples.c tests/kit/checks.h
tests_kit_examples_test_LDADD = libgempool.la libtestmain.la
tests_kit_kit_test_SOURCES = tests/kit/kit.c
tests_kit_kit_test_LDADD = libgempool.la libtesthome.la libtestmain.la
