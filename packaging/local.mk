completiondir = $(datadir)/bash-completion/completions
dist_completion_DATA = packaging/completion/gempool

# They name a user and a home that only the Debian package makes, so make install does not put them to work.
systemfilesdir = $(pkgdatadir)/system
dist_systemfiles_DATA = packaging/gempool.logrotate packaging/gempool.service

EXTRA_DIST += packaging/build-deb packaging/debian packaging/try-installs
