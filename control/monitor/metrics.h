/* A report in Prometheus's text format, version 0.0.4. */
#ifndef CONTROL_MONITOR_METRICS_H
#define CONTROL_MONITOR_METRICS_H

#include <jansson.h>
#include <talloc.h>

const char *metrics_spell(TALLOC_CTX *owner, const json_t *report);

#endif
