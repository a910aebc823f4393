check_PROGRAMS += tests/migrations/migrations.test
TESTS += tests/migrations/migrations.test
tests_migrations_migrations_test_SOURCES = tests/migrations/migrations.c
tests_migrations_migrations_test_LDADD = $(cluster_libs)
EXTRA_DIST += tests/migrations/rows.lua
