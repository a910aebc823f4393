pkginclude_HEADERS += include/gempool/password.h

libgempool_la_SOURCES += \
	fcgi-worker/passwords/account_names.c fcgi-worker/passwords/account_names.h \
	fcgi-worker/passwords/guesses.c fcgi-worker/passwords/guesses.h \
	fcgi-worker/passwords/hasher.c fcgi-worker/passwords/hasher.h \
	fcgi-worker/passwords/passwords.c fcgi-worker/passwords/passwords.h \
	fcgi-worker/passwords/rates.c fcgi-worker/passwords/rates.h
libgempool_la_LIBADD += $(SODIUM_LIBS)
