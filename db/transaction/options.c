/* A session's options. */
#include <inttypes.h>

#include "db/transaction/transaction.h"

enum {
    SMALLEST_SPACE = 64 << 10
};

static int64_t within(int64_t value, int64_t least, int64_t most, const char *name)
{
    if (value < least || value > most)
        gem_raise(GEM_RANGE_ERROR, "%s must be from %" PRId64 " to %" PRId64 ", not %" PRId64, name, least,
                  most, value);
    return value;
}

void gem_set_option(gem_option option, int64_t value)
{
    gem_session *session = session_current();

    switch (option) {
    case GEM_OPTION_ISOLATION:
        if (transaction_current()->has_read)
            gem_raise_hint(GEM_USAGE_ERROR, "set it straight after a login, commit or abort",
                           "the isolation cannot change once the transaction has read");
        transaction_current()->isolation =
            (gem_isolation)within(value, GEM_SNAPSHOT, GEM_SERIALIZABLE, "the isolation");
        break;
    case GEM_OPTION_CACHE_SIZE:
        session->large->limit = (size_t)within(value, 0, INT64_MAX, "the cache size");
        break;
    case GEM_OPTION_SPACE_SIZE:
        space_set_size(session->space, (size_t)within(value, SMALLEST_SPACE, INT64_MAX, "the space's size"));
        break;
    case GEM_OPTION_SPACE_THRESHOLD:
        space_set_threshold(session->space, (unsigned)within(value, 1, 100, "the space's threshold"));
        break;
    case GEM_OPTION_SHARED_MEMORY:
        if (session->link->pipelined)
            gem_raise(GEM_USAGE_ERROR, "in a gem, this is the setting shared-memory");
        session->shared_memory = value != 0;
        break;
    case GEM_OPTION_BACKLOG_OUTSIDE:
        session->backlog_outside = value != 0;
        break;
    case GEM_OPTION_BACKLOG_INSIDE:
        session->backlog_inside = value != 0;
        break;
    default:
        gem_raise(GEM_RANGE_ERROR, "there is no option %d", (int)option);
    }
}

int64_t gem_get_option(gem_option option)
{
    const gem_session *session = session_current();

    switch (option) {
    case GEM_OPTION_ISOLATION:
        return transaction_current()->isolation;
    case GEM_OPTION_CACHE_SIZE:
        return (int64_t)session->large->limit;
    case GEM_OPTION_SPACE_SIZE:
        return (int64_t)space_size(session->space);
    case GEM_OPTION_SPACE_THRESHOLD:
        return space_threshold(session->space);
    case GEM_OPTION_SHARED_MEMORY:
        return session->shared_memory;
    case GEM_OPTION_BACKLOG_OUTSIDE:
        return session->backlog_outside;
    case GEM_OPTION_BACKLOG_INSIDE:
        return session->backlog_inside;
    default:
        gem_raise(GEM_RANGE_ERROR, "there is no option %d", (int)option);
    }
}
