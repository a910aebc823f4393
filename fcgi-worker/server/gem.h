/* The gem's entry point. It is in the library so that the gem and its application share one copy of that. */
#ifndef FCGI_WORKER_SERVER_GEM_H
#define FCGI_WORKER_SERVER_GEM_H

/* Exported for gempool-gem alone, and no part of the API. */
int gempool_private_gem_main(int count, char **arguments);

#endif
