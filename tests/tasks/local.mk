task_tests = \
	tests/tasks/deaths.test tests/tasks/example.test tests/tasks/forked.test tests/tasks/queue.test \
	tests/tasks/series.test tests/tasks/services.test
check_PROGRAMS += $(task_tests)
TESTS += $(task_tests)

check_LTLIBRARIES += libtestyard.la tests/tasks/chores.la
libtestyard_la_SOURCES = tests/tasks/yard.c tests/tasks/yard.h

tests_tasks_chores_la_SOURCES = tests/tasks/chores.c tests/tasks/chores.h tests/tasks/quick_chores.c
tests_tasks_chores_la_LDFLAGS = -module -avoid-version -rpath $(abs_builddir)
tests_tasks_chores_la_LIBADD = libgempool.la

# libgempool comes first: the private libraries, there for the helpers, have second copies of its functions.
yard_libs = libtestyard.la libtestobjects.la libgempool.la $(site_libs) $(DB_CLIENT)
tests_tasks_deaths_test_SOURCES = tests/tasks/deaths.c
tests_tasks_deaths_test_LDADD = $(yard_libs)
tests_tasks_example_test_SOURCES = tests/tasks/example.c
tests_tasks_example_test_LDADD = $(site_libs)
tests_tasks_forked_test_SOURCES = tests/tasks/forked.c
tests_tasks_forked_test_LDADD = $(yard_libs)
tests_tasks_queue_test_SOURCES = tests/tasks/queue.c
tests_tasks_queue_test_LDADD = $(yard_libs)
tests_tasks_series_test_SOURCES = tests/tasks/series.c
tests_tasks_series_test_LDADD = $(yard_libs)
tests_tasks_services_test_SOURCES = tests/tasks/services.c
tests_tasks_services_test_LDADD = $(yard_libs)
