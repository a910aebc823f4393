exampledir = $(pkglibdir)/examples
example_LTLIBRARIES = examples/bank.la examples/cart.la
examples_bank_la_SOURCES = examples/bank.c
examples_bank_la_LDFLAGS = -module -avoid-version
examples_bank_la_LIBADD = libgempool.la
examples_cart_la_SOURCES = examples/cart.c examples/cart_page.h
examples_cart_la_LDFLAGS = -module -avoid-version
examples_cart_la_LIBADD = libgempool.la

example_LTLIBRARIES += examples/faults.la
examples_faults_la_SOURCES = examples/faults.c
examples_faults_la_CFLAGS = $(AM_CFLAGS) -fno-optimize-sibling-calls
examples_faults_la_LDFLAGS = -module -avoid-version
examples_faults_la_LIBADD = libgempool.la

example_LTLIBRARIES += examples/tasks.la
examples_tasks_la_SOURCES = examples/tasks.c
examples_tasks_la_LDFLAGS = -module -avoid-version
examples_tasks_la_LIBADD = libgempool.la $(JANSSON_LIBS)

scriptexampledir = $(pkgdatadir)/examples
dist_scriptexample_DATA = \
	examples/bank.lua examples/bank_test.lua examples/realworld.lua examples/realworld_test.lua \
	examples/wiki.lua examples/wiki_test.lua

# libtool relinks a module as it installs it, against the installed library, which must therefore go first.
# The target is named through a variable so that automake still writes its own rule for it.
install_examples = install-exampleLTLIBRARIES
$(install_examples): install-libLTLIBRARIES

# A module is loaded by its path, so its .la is only clutter. Without it, uninstalling needs help.
install-data-hook:
	for name in $(example_LTLIBRARIES); do rm -f "$(DESTDIR)$(exampledir)/`basename $$name`"; done
uninstall-local:
	for name in $(example_LTLIBRARIES); do rm -f "$(DESTDIR)$(exampledir)/`basename $$name .la`.so"; done
