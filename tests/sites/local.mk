check_LTLIBRARIES += libtestvisitor.la tests/sites/club.la
libtestvisitor_la_SOURCES = tests/sites/visitor.c tests/sites/visitor.h

tests_sites_club_la_SOURCES = tests/sites/club.c
tests_sites_club_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_sites_club_la_LIBADD = libgempool.la

site_tests = \
	tests/sites/cart.test tests/sites/expiry.test tests/sites/guards.test tests/sites/idempotency.test \
	tests/sites/guesses.test tests/sites/hasher.test tests/sites/retries.test tests/sites/web_sessions.test
check_PROGRAMS += $(site_tests)
TESTS += $(site_tests)

visitor_libs = libtestvisitor.la $(site_libs)
tests_sites_guards_test_SOURCES = tests/sites/guards.c
tests_sites_guards_test_LDADD = $(visitor_libs)
tests_sites_idempotency_test_SOURCES = tests/sites/idempotency.c
tests_sites_idempotency_test_LDADD = $(visitor_libs)
tests_sites_guesses_test_SOURCES = tests/sites/guesses.c
tests_sites_guesses_test_LDADD = $(visitor_libs)
tests_sites_retries_test_SOURCES = tests/sites/retries.c
tests_sites_retries_test_LDADD = $(visitor_libs)
tests_sites_web_sessions_test_SOURCES = tests/sites/web_sessions.c
tests_sites_web_sessions_test_LDADD = $(visitor_libs)
tests_sites_expiry_test_SOURCES = tests/sites/expiry.c
tests_sites_expiry_test_LDADD = $(visitor_libs) $(DB_CLIENT)
tests_sites_cart_test_SOURCES = tests/sites/cart.c tests/sites/browser.c tests/sites/browser.h
tests_sites_cart_test_LDADD = $(visitor_libs) $(DB_CLIENT) $(JANSSON_LIBS)
# Flags of its own keep this copy of hasher.c apart from the library's.
tests_sites_hasher_test_SOURCES = tests/sites/hasher.c fcgi-worker/passwords/hasher.c
tests_sites_hasher_test_CPPFLAGS = $(AM_CPPFLAGS)
tests_sites_hasher_test_LDADD = $(exchange_libs) $(SODIUM_LIBS)
