/* Tasks: work that is done outside requests. */
#ifndef GEMPOOL_TASK_H
#define GEMPOOL_TASK_H

#include <gempool/app.h>

#endif
