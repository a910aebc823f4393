consoledir = $(pkglibexecdir)
console_LTLIBRARIES = console/console.la
console_console_la_SOURCES = \
	console/console.c console/console.h \
	console/log.c \
	console/objects.c \
	console/reports.c \
	console/tasks.c \
	db/core/number_text.c
nodist_console_console_la_SOURCES = console/assets.c
console_console_la_LDFLAGS = -module -avoid-version -export-symbols-regex '^gem_app_init$$'
console_console_la_LIBADD = libgempool.la $(JANSSON_LIBS) $(TALLOC_LIBS)

console_assets = \
	console/assets/api.js \
	console/assets/chart.js \
	console/assets/console.css \
	console/assets/dom.js \
	console/assets/history.js \
	console/assets/icon.svg \
	console/assets/index.html \
	console/assets/log.js \
	console/assets/main.js \
	console/assets/objects.js \
	console/assets/overview.js \
	console/assets/tables.js
EXTRA_DIST += $(console_assets)
CLEANFILES += console/assets.c

console/assets.c: $(console_assets)
	$(AM_V_GEN)$(MKDIR_P) console && { \
		echo '#include "console/console.h"'; \
		echo 'const struct asset assets[] = {'; \
		for file in $(console_assets); do \
			echo "{\"`basename $$file`\","; \
			sed -e 's/[\\"?]/\\&/g' -e 's/.*/    "&\\n"/' "$(srcdir)/$$file" || exit 1; \
			echo '},'; \
		done; \
		echo '{0}};'; \
	} >$@.tmp && mv $@.tmp $@

# As for the examples: it is relinked against the installed library, and its .la is only clutter.
install_console = install-consoleLTLIBRARIES
$(install_console): install-libLTLIBRARIES
install-data-hook: drop-console-la
uninstall-local: drop-console
drop-console-la:
	rm -f "$(DESTDIR)$(consoledir)/console.la"
drop-console:
	rm -f "$(DESTDIR)$(consoledir)/console.so"
.PHONY: drop-console-la drop-console
