/* Lets a request withhold its reply until a task has ended. */
#include <gempool/task.h>

#include "fcgi-worker/requests/web_job.h"
#include "fcgi-worker/tasks/queue.h"

void gem_await_task(gem_request *request, gem_object *task, int64_t timeout_ms, gem_sequel *then)
{
    if (then == NULL || timeout_ms < 0)
        gem_raise(GEM_USAGE_ERROR, "gem_await_task needs a function, and a timeout that is not negative");
    web_await(request, task_checked(task), timeout_ms, task_has_ended, then);
}
