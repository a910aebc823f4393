pkginclude_HEADERS += include/gempool/client.h

# libcurl is not linked: transfer.c loads it when it is first needed.
noinst_LTLIBRARIES += libclients.la
libclients_la_SOURCES = \
	fcgi-worker/clients/http.c \
	fcgi-worker/clients/mail.c \
	fcgi-worker/clients/message.c fcgi-worker/clients/message.h \
	fcgi-worker/clients/transfer.c fcgi-worker/clients/transfer.h
libclients_la_CPPFLAGS = $(AM_CPPFLAGS) $(CURL_CFLAGS)
libgempool_la_LIBADD += libclients.la
