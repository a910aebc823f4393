pkginclude_HEADERS += include/gempool/cookie.h include/gempool/crypto.h include/gempool/reply.h include/gempool/request.h

noinst_LTLIBRARIES += libhttp.la
libhttp_la_SOURCES = \
	fcgi-worker/http/cookie.c fcgi-worker/http/cookie.h \
	fcgi-worker/http/crypto.c fcgi-worker/http/crypto.h \
	fcgi-worker/http/exchange.c fcgi-worker/http/exchange.h \
	fcgi-worker/http/forms.c fcgi-worker/http/forms.h \
	fcgi-worker/http/headers.h \
	fcgi-worker/http/json.c fcgi-worker/http/json.h \
	fcgi-worker/http/json_members.c fcgi-worker/http/json_members.h \
	fcgi-worker/http/multipart.c fcgi-worker/http/multipart.h \
	fcgi-worker/http/params.c \
	fcgi-worker/http/reply.c fcgi-worker/http/reply.h \
	fcgi-worker/http/request.c fcgi-worker/http/request.h \
	fcgi-worker/http/response.c fcgi-worker/http/response.h \
	fcgi-worker/http/router.c fcgi-worker/http/router.h \
	fcgi-worker/http/text.h \
	fcgi-worker/http/url.c fcgi-worker/http/url.h \
	fcgi-worker/http/withheld.c fcgi-worker/http/withheld.h
libhttp_la_LIBADD = $(JANSSON_LIBS) $(SODIUM_LIBS)
