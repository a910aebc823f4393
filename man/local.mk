man_sources = \
	man/gempool.1.in man/gempool.3.in man/gempool.conf.5.in \
	man/header.awk man/help.awk man/make-pages man/roff.awk
EXTRA_DIST += $(man_sources)

# The headers decide which pages there are, so one stamp stands for them all.
all-local: man/pages.stamp
man/pages.stamp: gempool$(EXEEXT) $(pkginclude_HEADERS) $(man_sources) docs/web.md
	$(AM_V_GEN)$(srcdir)/man/make-pages ./gempool$(EXEEXT) $(VERSION) '$(docdir)' man/pages \
		$(pkginclude_HEADERS) && touch $@
CLEANFILES += man/pages.stamp

clean-local: clean-pages
clean-pages:
	rm -rf man/pages

install-data-local: install-pages
install-pages: man/pages.stamp
	for section in man1 man3 man5; do \
		$(MKDIR_P) "$(DESTDIR)$(mandir)/$$section" && \
		$(INSTALL_DATA) man/pages/$$section/* "$(DESTDIR)$(mandir)/$$section" || exit 1; \
	done
	$(MKDIR_P) "$(DESTDIR)$(docdir)"
	cd $(srcdir) && find README.md CHANGELOG.md docs -type f | while read -r file; do \
		$(INSTALL_DATA) -D "$$file" "$(DESTDIR)$(docdir)/$$file" || exit 1; \
	done

uninstall-local: uninstall-pages
uninstall-pages: man/pages.stamp
	cd man/pages && for page in */*; do rm -f "$(DESTDIR)$(mandir)/$$page"; done
	rm -rf "$(DESTDIR)$(docdir)/docs" "$(DESTDIR)$(docdir)/README.md" "$(DESTDIR)$(docdir)/CHANGELOG.md"

.PHONY: clean-pages install-pages uninstall-pages
