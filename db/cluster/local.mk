# What the gempool command shares with the stone. OpenSSL is linked into the stone alone.
noinst_LTLIBRARIES += libclusterconfig.la
libclusterconfig_la_SOURCES = db/cluster/config.c db/cluster/config.h
libclusterconfig_la_LIBADD = $(JANSSON_LIBS) $(SODIUM_LIBS)

libstore_la_SOURCES += \
	db/store/ballot.c \
	db/store/lease.c \
	db/store/pruning.c \
	db/store/replicated.c \
	db/store/replication.c db/store/replication.h

gempool_stone_SOURCES += \
	db/cluster/host_cache.c db/cluster/host_cache.h \
	db/cluster/member.c db/cluster/member.h \
	db/cluster/proxy.c db/cluster/proxy.h \
	db/cluster/relay.c db/cluster/relay.h \
	db/cluster/roster.c db/cluster/roster.h \
	db/cluster/stone_main.c \
	db/cluster/stream.c db/cluster/stream.h
gempool_stone_LDADD += libclusterconfig.la $(OPENSSL_LIBS)
