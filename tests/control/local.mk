# Link it before libtestmain.la.
check_LTLIBRARIES += libtesthome.la
libtesthome_la_SOURCES = tests/support/home.c tests/support/home.h
