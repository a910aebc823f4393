client_tests = tests/clients/http.test tests/clients/mail.test
check_PROGRAMS += $(client_tests)
TESTS += $(client_tests)

check_LTLIBRARIES += libtestmock.la tests/clients/caller.la
libtestmock_la_SOURCES = tests/clients/mock.c tests/clients/mock.h

tests_clients_caller_la_SOURCES = tests/clients/caller.c
tests_clients_caller_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_clients_caller_la_LIBADD = libgempool.la

tests_clients_http_test_SOURCES = tests/clients/http.c
tests_clients_http_test_LDADD = libtestmock.la libgempool.la libtesthome.la libtestmain.la
tests_clients_mail_test_SOURCES = tests/clients/mail.c
tests_clients_mail_test_LDADD = libtestmock.la libgempool.la libtestmain.la
