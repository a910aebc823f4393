noinst_LTLIBRARIES += libcore.la
libcore_la_SOURCES = \
	db/core/address.c db/core/address.h \
	db/core/arena.c db/core/arena.h \
	db/core/audit.h \
	db/core/buffer.c db/core/buffer.h \
	db/core/clock.h \
	db/core/exception.c db/core/exception.h \
	db/core/file.c db/core/file.h \
	db/core/gauges.c db/core/gauges.h \
	db/core/home.c db/core/home.h \
	db/core/interrupts.c db/core/interrupts.h \
	db/core/json_get.h \
	db/core/json_write.c db/core/json_write.h \
	db/core/log.c db/core/log.h \
	db/core/loop.c db/core/loop.h \
	db/core/number_text.c db/core/number_text.h \
	db/core/options.h \
	db/core/space.c db/core/space.h \
	db/core/spelling.c db/core/spelling.h \
	db/core/thread.h \
	db/core/tracer.h \
	db/core/value.c db/core/value.h \
	db/core/wait.c db/core/wait.h
libcore_la_LIBADD = $(TALLOC_LIBS)

noinst_LTLIBRARIES += libwire.la
libwire_la_SOURCES = \
	db/wire/block.c db/wire/block.h \
	db/wire/channel.c db/wire/channel.h \
	db/wire/codec.h \
	db/wire/condemned.h \
	db/wire/continuations.h \
	db/wire/key.h \
	db/wire/key_set.c db/wire/key_set.h \
	db/wire/keymap.c db/wire/keymap.h \
	db/wire/message.c db/wire/message.h \
	db/wire/page_cache.c db/wire/page_cache.h \
	db/wire/record.c db/wire/record.h \
	db/wire/shared.h

noinst_LTLIBRARIES += libdisk.la
libdisk_la_SOURCES = db/store/checksum.c db/store/checksum.h db/store/disk.c db/store/disk.h

# Berkeley DB is linked into the stone alone: its licence reaches whatever is distributed linked with it.
noinst_LTLIBRARIES += libstore.la
libstore_la_SOURCES = \
	db/store/archive.c db/store/archive.h \
	db/store/bulk.c \
	db/store/bundle.c db/store/bundle.h \
	db/store/checkpoints.c \
	db/store/damage.c \
	db/store/environment.h \
	db/store/flush.c db/store/flush.h \
	db/store/packing.c \
	db/store/record_reads.c \
	db/store/record_writes.c \
	db/store/repository.c db/store/repository.h \
	db/store/shapes.c db/store/shapes.h \
	db/store/store.c db/store/store.h \
	db/store/ticker.c db/store/ticker.h
libstore_la_LIBADD = libdisk.la $(DB_LIBS)

EXTRA_DIST += db/stone/README.md
pkglibexec_PROGRAMS += gempool-stone

# The writer of a page cache, which needs no store.
page_cache_sources = \
	db/stone/admission.c db/stone/admission.h \
	db/stone/block_index.c db/stone/block_index.h \
	db/stone/blocks.c db/stone/blocks.h \
	db/stone/cache.c db/stone/cache.h \
	db/stone/eviction.c db/stone/eviction.h \
	db/stone/feed.c db/stone/feed.h \
	db/stone/memory.c db/stone/memory.h \
	db/stone/runs.c db/stone/runs.h \
	db/stone/sequence.h

gempool_stone_SOURCES = \
	$(page_cache_sources) \
	db/stone/audit.c \
	db/stone/clients.c \
	db/stone/commit.c \
	db/stone/compaction.c \
	db/stone/continuations.c \
	db/stone/disk_space.c \
	db/stone/fills.c \
	db/stone/garbage.c \
	db/stone/history.c db/stone/history.h \
	db/stone/history_limits.c \
	db/stone/history_usage.c db/stone/history_usage.h \
	db/stone/locks.c \
	db/stone/login.c \
	db/stone/notices.c \
	db/stone/protections.c \
	db/stone/publication.c \
	db/stone/readers.c db/stone/readers.h \
	db/stone/reads.c \
	db/stone/receipts.c db/stone/receipts.h \
	db/stone/retention.c db/stone/retention.h \
	db/stone/retry_locks.c db/stone/retry_locks.h \
	db/stone/scans.c \
	db/stone/stone.c db/stone/stone.h \
	db/stone/version_map.h \
	db/stone/versions.c db/stone/versions.h \
	db/stone/views.h \
	db/stone/writer.c db/stone/writer.h
gempool_stone_LDADD = libstore.la libwire.la libcore.la

EXTRA_DIST += db/session/README.md
noinst_LTLIBRARIES += libsession.la
libsession_la_SOURCES = \
	db/session/command.c db/session/command.h \
	db/session/copies.c db/session/copies.h \
	db/session/events.c db/session/events.h \
	db/session/fetch.c db/session/fetch.h \
	db/session/footprint.c db/session/footprint.h \
	db/session/link.c db/session/link.h \
	db/session/locks.c db/session/locks.h \
	db/session/login.c \
	db/session/probe.c db/session/probe.h \
	db/session/read.c \
	db/session/session.c db/session/session.h \
	db/session/survey.c db/session/survey.h \
	db/session/view.c db/session/view.h

noinst_LTLIBRARIES += libtransaction.la
libtransaction_la_SOURCES = \
	db/transaction/ahead.c db/transaction/ahead.h \
	db/transaction/commit.c \
	db/transaction/condemned.h \
	db/transaction/current.c \
	db/transaction/dispatch.c \
	db/transaction/edits.c \
	db/transaction/empty_ranges.c db/transaction/empty_ranges.h \
	db/transaction/hooks.c \
	db/transaction/hot_keys.c db/transaction/hot_keys.h \
	db/transaction/locking.c \
	db/transaction/options.c \
	db/transaction/pages.c db/transaction/pages.h \
	db/transaction/past.c db/transaction/past.h \
	db/transaction/pipeline.c db/transaction/pipeline.h \
	db/transaction/plain.c \
	db/transaction/read_set.c db/transaction/read_set.h \
	db/transaction/records.c db/transaction/records.h \
	db/transaction/retry.c db/transaction/retry.h \
	db/transaction/sent.c db/transaction/sent.h \
	db/transaction/transaction.c db/transaction/transaction.h \
	db/transaction/writes.c db/transaction/writes.h

noinst_LTLIBRARIES += libobjects.la
libobjects_la_SOURCES = \
	db/objects/bounds.c \
	db/objects/builds.c db/objects/builds.h \
	db/objects/collector.c \
	db/objects/conflicts.c \
	db/objects/continuations.c \
	db/objects/cursor.c db/objects/cursor.h \
	db/objects/edits.c db/objects/edits.h \
	db/objects/elements.c db/objects/elements.h \
	db/objects/header.h \
	db/objects/index.c db/objects/index.h \
	db/objects/index_upkeep.c \
	db/objects/instances.c \
	db/objects/layout.c db/objects/layout.h \
	db/objects/locks.c db/objects/locks.h \
	db/objects/marks.c db/objects/marks.h \
	db/objects/object.c \
	db/objects/parents.c db/objects/parents.h \
	db/objects/paths.c \
	db/objects/placement.c db/objects/placement.h \
	db/objects/postings.c db/objects/postings.h \
	db/objects/rules.h \
	db/objects/reorder.c db/objects/reorder.h \
	db/objects/shared.c \
	db/objects/slots.c db/objects/slots.h \
	db/objects/sort_key.c db/objects/sort_key.h \
	db/objects/system_objects.c db/objects/system_objects.h \
	db/objects/table.c db/objects/table.h \
	db/objects/trial.c db/objects/trial.h \
	db/objects/watch.c

# All that a program needs to use a repository, in link order.
DB_CLIENT = libobjects.la libtext.la libtransaction.la libsession.la libwire.la libcore.la
