libgempool_la_SOURCES += \
	fcgi-worker/migrations/admission.c fcgi-worker/migrations/admission.h \
	fcgi-worker/migrations/declarations.c \
	fcgi-worker/migrations/declared.c fcgi-worker/migrations/declared.h \
	fcgi-worker/migrations/migrations.c fcgi-worker/migrations/migrations.h \
	fcgi-worker/migrations/records.c fcgi-worker/migrations/records.h \
	fcgi-worker/migrations/tenancy.c fcgi-worker/migrations/tenancy.h
