# Nothing here is built until `make bench`. Each bench/run* lists its variables.
bench_programs = bench/cache bench/history bench/load bench/objects bench/peers/ceiling bench/peers/libpq bench/search
EXTRA_PROGRAMS += $(bench_programs)
EXTRA_LTLIBRARIES = bench/slow_disk.la
CLEANFILES += $(bench_programs) bench/slow_disk.la
EXTRA_DIST += bench/harness bench/stacks bench/forum-stacks bench/report.awk bench/targets \
	bench/run-bank bench/run-cluster bench/run-load bench/run-forum bench/run-large-forum bench/run-long-work bench/run-objects \
	bench/run-stalls bench/run-tasks bench/forum.lua bench/long-work.lua bench/stalls.lua bench/tasks.lua \
	bench/peers/bank.php bench/peers/bank.sql bench/peers/forum.php bench/peers/forum.sql bench/peers/forum-sqlite.sql \
	bench/peers/serve.lua bench/peers/tarantool-bank.lua bench/peers/tarantool-forum.lua

bench_load_SOURCES = bench/generator/main.c bench/generator/client.c bench/generator/client.h \
	bench/generator/numbers.c bench/generator/numbers.h bench/generator/workload.h \
	bench/generator/bank.c bench/generator/forum.c bench/generator/tasks.c
bench_load_LDADD = -lm

bench_slow_disk_la_SOURCES = bench/slow_disk.c
bench_slow_disk_la_LDFLAGS = -module -avoid-version -rpath /nowhere

bench_peers_ceiling_SOURCES = bench/peers/ceiling.c
bench_peers_ceiling_LDADD = $(FCGI_LIBS)

bench_peers_libpq_SOURCES = bench/peers/libpq.c
bench_peers_libpq_LDADD = $(FCGI_LIBS) -lpq

bench_cache_SOURCES = bench/cache.c
bench_cache_LDADD = $(DB_CLIENT)

bench_history_SOURCES = bench/history.c
bench_history_LDADD = libgempool.la

bench_objects_SOURCES = bench/objects.c
bench_objects_LDADD = libgempool.la

bench_search_SOURCES = bench/search.c bench/generator/numbers.c bench/generator/numbers.h
bench_search_LDADD = libgempool.la $(SQLITE_LIBS) -lm
EXTRA_DIST += bench/run-collections bench/forum-declared.lua

BENCH_ENV = GEMPOOL_COMMAND='$(abs_builddir)/gempool'

bench_targets = bench-bank bench-forum bench-large-forum bench-tasks bench-stalls bench-objects bench-long-work \
	bench-collections bench-load bench-cluster

# `all` runs a make of its own, which would race with a sibling target for the library.
.PHONY: bench bench-programs $(bench_targets)
bench-programs: all
	$(MAKE) $(AM_MAKEFLAGS) $(bench_programs) bench/slow_disk.la

bench: bench-programs
	for target in $(bench_targets); do $(BENCH_ENV) $(srcdir)/bench/run-$${target#bench-} || exit; done

$(bench_targets): bench-programs
	target=$@; $(BENCH_ENV) $(srcdir)/bench/run-$${target#bench-}
