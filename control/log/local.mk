gempool_SOURCES += \
	control/log/command.c \
	control/log/commands.h \
	control/log/filter.c control/log/filter.h \
	control/log/masking.c control/log/masking.h \
	control/log/print.c control/log/print.h \
	control/log/spool_line.c control/log/spool_line.h \
	control/log/variables.c \
	control/log/loader.c control/log/loader.h
gempool_LDADD += liblog.la $(DB_CLIENT) $(SODIUM_LIBS)
