/* How a home's processes are doing, as the JSON that docs/monitoring.md describes. It starts nothing. */
#ifndef CONTROL_MONITOR_REPORT_H
#define CONTROL_MONITOR_REPORT_H

#include <jansson.h>
#include <talloc.h>

/* If only is not NULL, the report has just that server. NULL with a failure() if there is no such server. */
json_t *report_make(TALLOC_CTX *owner, const char *home, const char *only);

#endif
