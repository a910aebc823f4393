/*
 * gdb runs the command again, and follows it as it becomes the gem. So the pid file names the gem, and the
 * debugger holds neither the port nor a lock. fcgi-worker/faults/debugger.c has the gem's side.
 */
#include "control/commands/interactive.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "db/core/tracer.h"

/* The gem's own signals go straight to it. At an exception, the application's frame is selected and shown. */
static const char script[] = "handle SIGTERM SIGQUIT SIGUSR1 SIGUSR2 SIGPIPE SIG34 nostop noprint pass\n"
                             "set print thread-events off\n"
                             "set breakpoint pending on\n"
                             "break gempool_private_stop\n"
                             "commands\n"
                             "  silent\n"
                             "  set $site = *(void **)&gempool_private_stop_site\n"
                             "  set *(void **)&gempool_private_stop_site = 0\n"
                             "  while $pc != $site\n"
                             "    up-silently\n"
                             "  end\n"
                             "  frame\n"
                             "end\n";

bool interactive_attach(struct invocation *invocation)
{
    const char *mode = option(invocation, "mode");
    const char *path = text_format(invocation, "%s/run/interactive.gdb", invocation->home);

    if (tracer_is_attached())
        return true;
    if (!file_write(path, script, false))
        return false;

    const char *const arguments[] = {"gdb",
                                     "-q",
                                     "-x",
                                     path,
                                     "-ex",
                                     "run",
                                     "--args",
                                     process_self(),
                                     "--home",
                                     invocation->home,
                                     "run",
                                     invocation->operands[0],
                                     invocation->operands[1],
                                     "--interactive",
                                     mode != NULL ? "--mode" : NULL,
                                     mode,
                                     NULL};
    execvp(arguments[0], (char *const *)arguments);
    return FAIL("cannot run gdb: %s. Install it, or run this command under another debugger",
                strerror(errno));
}
