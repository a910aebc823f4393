/* Chooses how the kernel schedules a gem, by how fast its requests arrive. */
#ifndef FCGI_WORKER_GEM_PACE_H
#define FCGI_WORKER_GEM_PACE_H

#include <stdbool.h>
#include <stdint.h>

/* All zeros is a gem that has had no request. */
struct pace {
    int64_t counting_since_ms;
    int64_t arrivals;
    bool brisk;
};

/* Call it for each request, on the thread that serves them. */
void pace_note_arrival(struct pace *pace, int64_t now_ms);

#endif
