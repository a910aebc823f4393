gempool_SOURCES += \
	control/log/command.c \
	control/log/filter.c control/log/filter.h \
	control/log/intake.c control/log/intake.h \
	control/log/keeper.c control/log/keeper.h \
	control/log/masking.c control/log/masking.h \
	control/log/print.c control/log/print.h \
	control/log/variables.c \
	control/supervisor/journal.c control/supervisor/journal.h
gempool_LDADD += liblog.la $(DB_CLIENT) $(SODIUM_LIBS)
