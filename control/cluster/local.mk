gempool_SOURCES += \
	control/cluster/cluster.h \
	control/cluster/commands.c \
	control/cluster/membership.c \
	control/cluster/report.c
gempool_LDADD += libclusterconfig.la
