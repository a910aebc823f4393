/*
 * Passes a request that an old gem may not run to the new gem of its port, together with its connection. The
 * web server sees only a reply that took longer, so it works for any method, and nothing can run twice.
 */
#ifndef FCGI_WORKER_SCHEDULER_HANDOVER_H
#define FCGI_WORKER_SCHEDULER_HANDOVER_H

#include "fcgi-worker/app/launch.h"
#include "fcgi-worker/fastcgi/transport.h"

struct handover;

/* Makes this gem the one that receives its port's requests, in place of any earlier. */
struct handover *handover_open(TALLOC_CTX *owner, struct loop *loop, const struct launch *launch,
                               struct fcgi_server *server);

/* Takes what has been sent already, and receives no more. */
void handover_stop_receiving(struct handover *handover);

/* Only after that. True if the request has gone, and so has ended here; false if no gem takes it just now. */
bool handover_send(struct handover *handover, struct fcgi_request *request);

#endif
