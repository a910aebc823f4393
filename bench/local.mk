# Nothing here is built until `make bench`. bench/run and bench/run-objects list their variables.
bench_programs = bench/ceiling bench/objects
EXTRA_PROGRAMS += $(bench_programs)
CLEANFILES += $(bench_programs)
EXTRA_DIST += bench/run bench/run-objects bench/workloads.lua

bench_ceiling_SOURCES = bench/ceiling.c
bench_ceiling_LDADD = $(FCGI_LIBS)

bench_objects_SOURCES = bench/objects.c
bench_objects_LDADD = libgempool.la

BENCH_ENV = GEMPOOL_COMMAND='$(abs_builddir)/gempool'

# `all` runs a make of its own, which would race with a sibling target for the library.
.PHONY: bench bench-objects bench-programs
bench-programs: all
	$(MAKE) $(AM_MAKEFLAGS) $(bench_programs)

bench: bench-programs
	$(BENCH_ENV) $(srcdir)/bench/run
	$(BENCH_ENV) $(srcdir)/bench/run-objects

bench-objects: bench-programs
	$(BENCH_ENV) $(srcdir)/bench/run-objects
