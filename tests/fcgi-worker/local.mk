check_LTLIBRARIES += libtestpeer.la
libtestpeer_la_SOURCES = tests/support/fastcgi_peer.c tests/support/fastcgi_peer.h

transport_tests = tests/fcgi-worker/connections.test tests/fcgi-worker/protocol.test
check_PROGRAMS += $(transport_tests)
TESTS += $(transport_tests)

echo_sources = tests/fcgi-worker/echo.c tests/fcgi-worker/echo.h
echo_libs = libfastcgi.la libtestpeer.la libcore.la libtestmain.la
tests_fcgi_worker_connections_test_SOURCES = tests/fcgi-worker/connections.c $(echo_sources)
tests_fcgi_worker_connections_test_LDADD = $(echo_libs)
tests_fcgi_worker_protocol_test_SOURCES = tests/fcgi-worker/protocol.c $(echo_sources)
tests_fcgi_worker_protocol_test_LDADD = $(echo_libs)
