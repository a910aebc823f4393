# Nothing here is built until `make bench`. bench/run lists the variables that it takes.
bench_programs = bench/ceiling
EXTRA_PROGRAMS += $(bench_programs)
CLEANFILES += $(bench_programs)
EXTRA_DIST += bench/run bench/workloads.lua

bench_ceiling_SOURCES = bench/ceiling.c
bench_ceiling_LDADD = $(FCGI_LIBS)

.PHONY: bench
bench: all $(bench_programs)
	GEMPOOL_COMMAND='$(abs_builddir)/gempool' $(srcdir)/bench/run
