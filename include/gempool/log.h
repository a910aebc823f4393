/* The object log. */
#ifndef GEMPOOL_LOG_H
#define GEMPOOL_LOG_H

typedef enum gem_priority {
    GEM_LOG_TRACE,
    GEM_LOG_DEBUG,
    GEM_LOG_TRANSCRIPT,
    GEM_LOG_INFO,
    GEM_LOG_INTERACTION,
    GEM_LOG_WARNING,
    GEM_LOG_ERROR,
    GEM_LOG_FATAL
} gem_priority;

#endif
