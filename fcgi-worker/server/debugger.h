/* Interactive mode's stop in the debugger. control/interactive.c has the debugger's side. */
#ifndef FCGI_WORKER_SERVER_DEBUGGER_H
#define FCGI_WORKER_SERVER_DEBUGGER_H

/* Stops this thread, if a debugger is attached, and returns when it is continued. */
void debugger_stop(void);

/* During that stop, the program counter of the innermost frame that is the application's; or NULL. */
extern void *volatile gempool_private_stop_site;

#endif
