pkginclude_HEADERS += include/gempool/client.h

# libcurl is not linked: transfer.c loads it when it is first needed.
noinst_LTLIBRARIES += libclients.la
libclients_la_SOURCES = \
	fcgi-worker/clients/gzip.c fcgi-worker/clients/gzip.h \
	fcgi-worker/clients/http.c \
	fcgi-worker/clients/mail.c \
	fcgi-worker/clients/message.c fcgi-worker/clients/message.h \
	fcgi-worker/clients/transfer.c fcgi-worker/clients/transfer.h
libclients_la_CPPFLAGS = $(AM_CPPFLAGS) $(CURL_CFLAGS) $(ZLIB_CFLAGS)
libclients_la_LIBADD = $(ZLIB_LIBS)
libgempool_la_LIBADD += libclients.la
