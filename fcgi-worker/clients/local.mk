pkginclude_HEADERS += include/gempool/client.h
