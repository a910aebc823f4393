/* The sampling behind report_rerun. */
#ifndef FCGI_WORKER_LOG_RERUNS_H
#define FCGI_WORKER_LOG_RERUNS_H

#include "db/core/loop.h"

/* Freeing owner writes the counts that are pending. */
void reruns_start(TALLOC_CTX *owner, struct loop *loop);

#endif
