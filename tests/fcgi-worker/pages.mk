page_tests = \
	tests/fcgi-worker/cookies.test tests/fcgi-worker/forms.test tests/fcgi-worker/templates.test \
	tests/system/pages.test
check_PROGRAMS += $(page_tests)
TESTS += $(page_tests)

tests_fcgi_worker_cookies_test_SOURCES = tests/fcgi-worker/cookies.c $(exchange_sources)
tests_fcgi_worker_cookies_test_LDADD = $(exchange_libs)
tests_fcgi_worker_forms_test_SOURCES = tests/fcgi-worker/forms.c $(exchange_sources)
tests_fcgi_worker_forms_test_LDADD = libtesthome.la $(exchange_libs)
tests_fcgi_worker_templates_test_SOURCES = tests/fcgi-worker/templates.c
tests_fcgi_worker_templates_test_LDADD = libtemplates.la libtesthome.la $(exchange_libs)
tests_system_pages_test_SOURCES = tests/system/pages.c
tests_system_pages_test_LDADD = $(site_libs)

check_LTLIBRARIES += tests/system/pages_app.la
tests_system_pages_app_la_SOURCES = tests/system/pages_app.c
tests_system_pages_app_la_LDFLAGS = $(tests_system_probe_la_LDFLAGS)
tests_system_pages_app_la_LIBADD = libgempool.la
