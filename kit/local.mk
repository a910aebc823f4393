pkginclude_HEADERS += include/gempool/clock.h include/gempool/test.h
