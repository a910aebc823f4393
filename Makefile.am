# One non-recursive build. Each folder lists its own files in a local.mk.
ACLOCAL_AMFLAGS = -I m4

AM_CPPFLAGS = -D_GNU_SOURCE -I$(srcdir) -I$(srcdir)/include \
	-DBINDIR='"$(bindir)"' -DPKGLIBEXECDIR='"$(pkglibexecdir)"' \
	$(TALLOC_CFLAGS) $(JANSSON_CFLAGS) $(FCGI_CFLAGS) $(CHECK_CFLAGS)
AM_CFLAGS = -std=c11 -pthread -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes $(WERROR) \
	-fstack-clash-protection -fno-semantic-interposition -fno-plt -ftls-model=initial-exec

bin_PROGRAMS =
pkglibexec_PROGRAMS =
noinst_LTLIBRARIES =
check_LTLIBRARIES =
check_PROGRAMS =
EXTRA_PROGRAMS =
TESTS =
BUILT_SOURCES =
CLEANFILES =
EXTRA_DIST = CHANGELOG.md autogen.sh docs scripts

include_HEADERS = include/gempool.h
pkginclude_HEADERS = \
	include/gempool/collect.h \
	include/gempool/conflict.h \
	include/gempool/continuation.h \
	include/gempool/cursor.h \
	include/gempool/event.h \
	include/gempool/exception.h \
	include/gempool/index.h \
	include/gempool/lock.h \
	include/gempool/memory.h \
	include/gempool/object.h \
	include/gempool/session.h \
	include/gempool/shared.h \
	include/gempool/value.h

pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = gempool.pc

# These hold the prefix, so configuring another must rebuild them. All that is installed then links again.
control/base/process.$(OBJEXT) db/session/command.lo: Makefile

include examples/local.mk
include db/local.mk
include db/cluster/local.mk
include db/log/local.mk
include db/text/local.mk
include db/collections/local.mk
include fcgi-worker/fastcgi/local.mk
include fcgi-worker/http/local.mk
include fcgi-worker/templates/local.mk
include fcgi-worker/gem/local.mk
include fcgi-worker/app/local.mk
include fcgi-worker/faults/local.mk
include fcgi-worker/scheduler/local.mk
include fcgi-worker/migrations/local.mk
include fcgi-worker/web/local.mk
include fcgi-worker/passwords/local.mk
include fcgi-worker/requests/local.mk
include fcgi-worker/log/local.mk
include control/local.mk
include fcgi-worker/tasks/local.mk
include console/local.mk
include man/local.mk
include packaging/local.mk
include kit/local.mk
include fcgi-worker/clients/local.mk
include fcgi-worker/lua/local.mk
include tests/local.mk
include bench/local.mk
