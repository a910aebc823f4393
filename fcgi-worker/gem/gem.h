/* The gem's entry point. It is in the library so that the gem and its application share one copy of that. */
#ifndef FCGI_WORKER_GEM_GEM_H
#define FCGI_WORKER_GEM_GEM_H

#include <gempool/app.h>

/* Exported for gempool's own programs. init takes the place of a module's gem_app_init, unless it is NULL. */
int gempool_private_gem_main(int count, char **arguments, void (*init)(gem_app *app));

#endif
