/* Judges a report. */
#ifndef CONTROL_MONITOR_HEALTH_H
#define CONTROL_MONITOR_HEALTH_H

#include <jansson.h>
#include <stdbool.h>
#include <talloc.h>

/* A new array, with a sentence for each thing that is wrong. */
json_t *health_problems(const json_t *report);

/* Whether a report has no problems. *text is then "ok", and otherwise a line for each. */
bool health_spell(TALLOC_CTX *owner, const json_t *report, const char **text);

#endif
