libgempool_la_SOURCES += \
	fcgi-worker/migrations/migrations.c fcgi-worker/migrations/migrations.h \
	fcgi-worker/migrations/tenancy.c fcgi-worker/migrations/tenancy.h
