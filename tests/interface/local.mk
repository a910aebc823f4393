check_PROGRAMS += tests/interface/interface.test
TESTS += tests/interface/interface.test
EXTRA_DIST += tests/interface/list tests/interface/released.txt

tests_interface_interface_test_SOURCES = tests/interface/interface.c
tests_interface_interface_test_LDADD = libtesthome.la libcore.la libtestmain.la
