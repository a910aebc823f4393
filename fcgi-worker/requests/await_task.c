/* Lets a request withhold its reply until a task has ended. */
#include <gempool/task.h>

#include "fcgi-worker/tasks/queue.h"
#include "fcgi-worker/web/request_context.h"

void gem_await_task(gem_request *request, gem_object *task, int64_t timeout_ms, gem_sequel *then)
{
    if (then == NULL || timeout_ms < 0)
        gem_raise(GEM_USAGE_ERROR, "gem_await_task needs a function, and a timeout that is not negative");
    task = task_checked(task);
    if (request_context_current() == NULL || request_context_current()->request != request)
        gem_raise(GEM_USAGE_ERROR, "a request can only be made to wait by its own handler");
    request_context_current()->asked = (struct sequel){task, timeout_ms, task_has_ended, then};
}
