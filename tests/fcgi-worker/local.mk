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

http_tests = tests/fcgi-worker/graphs.test tests/fcgi-worker/replies.test tests/fcgi-worker/requests.test
check_PROGRAMS += $(http_tests)
TESTS += $(http_tests)

exchange_sources = tests/fcgi-worker/exchange.c tests/fcgi-worker/exchange.h
exchange_libs = libhttp.la $(DB_CLIENT) libtestmain.la
tests_fcgi_worker_graphs_test_SOURCES = tests/fcgi-worker/graphs.c $(exchange_sources)
tests_fcgi_worker_graphs_test_LDADD = libtesthome.la $(exchange_libs)
tests_fcgi_worker_replies_test_SOURCES = tests/fcgi-worker/replies.c $(exchange_sources)
tests_fcgi_worker_replies_test_LDADD = $(exchange_libs)
tests_fcgi_worker_requests_test_SOURCES = tests/fcgi-worker/requests.c $(exchange_sources)
tests_fcgi_worker_requests_test_LDADD = $(exchange_libs)

check_PROGRAMS += tests/fcgi-worker/pace.test
TESTS += tests/fcgi-worker/pace.test
tests_fcgi_worker_pace_test_SOURCES = tests/fcgi-worker/pace.c fcgi-worker/gem/pace.c
# With flags of its own, it gets an object file that is not the library's.
tests_fcgi_worker_pace_test_CFLAGS = $(AM_CFLAGS)
tests_fcgi_worker_pace_test_LDADD = libtestmain.la

include tests/fcgi-worker/pages.mk
