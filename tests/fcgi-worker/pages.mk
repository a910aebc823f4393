page_tests = \
	tests/fcgi-worker/cookies.test tests/fcgi-worker/forms.test tests/fcgi-worker/templates.test \
	tests/sites/pages.test
check_PROGRAMS += $(page_tests)
TESTS += $(page_tests)

tests_fcgi_worker_cookies_test_SOURCES = tests/fcgi-worker/cookies.c $(exchange_sources)
tests_fcgi_worker_cookies_test_LDADD = $(exchange_libs)
tests_fcgi_worker_forms_test_SOURCES = tests/fcgi-worker/forms.c $(exchange_sources)
tests_fcgi_worker_forms_test_LDADD = libtesthome.la $(exchange_libs)
tests_fcgi_worker_templates_test_SOURCES = tests/fcgi-worker/templates.c
tests_fcgi_worker_templates_test_LDADD = libtemplates.la libtesthome.la $(exchange_libs)
tests_sites_pages_test_SOURCES = tests/sites/pages.c
tests_sites_pages_test_LDADD = $(site_libs)

check_LTLIBRARIES += tests/sites/pages_app.la
tests_sites_pages_app_la_SOURCES = tests/sites/pages_app.c
tests_sites_pages_app_la_LDFLAGS = $(tests_system_probe_la_LDFLAGS)
tests_sites_pages_app_la_LIBADD = libgempool.la
