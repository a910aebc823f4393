/* The two ends of declaring an application's templates. Both raise UsageError for a faulty one. */
#ifndef FCGI_WORKER_WEB_PAGES_H
#define FCGI_WORKER_WEB_PAGES_H

#include <gempool/template.h>

/* Before gem_app_init: takes the files that came with the launch. */
void pages_open(gem_app *app);

/* After it: checks that every name which a template uses exists. */
void pages_close(gem_app *app);

/* From now on this process's templates count positions from 1, and show bytes that are cut text as text. */
void pages_use_lua_conventions(void);

#endif
