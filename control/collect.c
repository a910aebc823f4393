/* The command that collects garbage now. */
#include <gempool.h>
#include <inttypes.h>
#include <stdio.h>

#include "control/command.h"
#include "control/failure.h"

enum status command_collect(struct invocation *invocation)
{
    (void)invocation;
    return status_of(FAIL("there is no collector"));
}
