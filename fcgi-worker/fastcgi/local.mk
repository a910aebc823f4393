noinst_LTLIBRARIES += libfastcgi.la
libfastcgi_la_SOURCES = \
	fcgi-worker/fastcgi/assembly.c fcgi-worker/fastcgi/assembly.h \
	fcgi-worker/fastcgi/connection.c fcgi-worker/fastcgi/connection.h \
	fcgi-worker/fastcgi/libfcgi.c fcgi-worker/fastcgi/libfcgi.h \
	fcgi-worker/fastcgi/local_users.c fcgi-worker/fastcgi/local_users.h \
	fcgi-worker/fastcgi/params.h \
	fcgi-worker/fastcgi/peers.c fcgi-worker/fastcgi/peers.h \
	fcgi-worker/fastcgi/record.c fcgi-worker/fastcgi/record.h \
	fcgi-worker/fastcgi/transport.c fcgi-worker/fastcgi/transport.h
libfastcgi_la_LIBADD = $(FCGI_LIBS)
