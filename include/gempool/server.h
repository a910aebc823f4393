/* Starting, stopping and restarting servers from a program. */
#ifndef GEMPOOL_SERVER_H
#define GEMPOOL_SERVER_H

#include <stdbool.h>

#endif
