page_tests = tests/fcgi-worker/cookies.test tests/fcgi-worker/templates.test
check_PROGRAMS += $(page_tests)
TESTS += $(page_tests)

tests_fcgi_worker_cookies_test_SOURCES = tests/fcgi-worker/cookies.c $(exchange_sources)
tests_fcgi_worker_cookies_test_LDADD = $(exchange_libs)
tests_fcgi_worker_templates_test_SOURCES = tests/fcgi-worker/templates.c
tests_fcgi_worker_templates_test_LDADD = libtemplates.la libtesthome.la $(exchange_libs)
