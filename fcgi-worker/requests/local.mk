libgempool_la_SOURCES += \
	fcgi-worker/requests/await_task.c \
	fcgi-worker/requests/casualties.c fcgi-worker/requests/casualties.h \
	fcgi-worker/requests/idempotency.c fcgi-worker/requests/idempotency.h \
	fcgi-worker/requests/stored_replies.c fcgi-worker/requests/stored_replies.h \
	fcgi-worker/requests/web_attempt.c fcgi-worker/requests/web_attempt.h \
	fcgi-worker/requests/web_job.c fcgi-worker/requests/web_job.h
