/* Reading an application's template files, once for each start or restart. */
#ifndef CONTROL_CONFIG_TEMPLATES_H
#define CONTROL_CONFIG_TEMPLATES_H

#include <jansson.h>
#include <talloc.h>

/* Each file's text, under its path within the folder. NULL with a failure(). */
json_t *templates_read(TALLOC_CTX *owner, const json_t *settings);

#endif
