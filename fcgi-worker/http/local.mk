pkginclude_HEADERS += include/gempool/reply.h include/gempool/request.h
