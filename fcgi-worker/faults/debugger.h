/* Interactive mode's stop in the debugger. control/commands/interactive.c has the debugger's side. */
#ifndef FCGI_WORKER_FAULTS_DEBUGGER_H
#define FCGI_WORKER_FAULTS_DEBUGGER_H

/* Stops this thread, if a debugger is attached, and returns when it is continued. */
void debugger_stop(void);

/*
 * gempool's own gdb script breaks in this function, selects the frame that has this program counter, and
 * clears it. Any other debugger is sent SIGTRAP.
 */
void gempool_private_stop(void);
extern void *volatile gempool_private_stop_site;

#endif
