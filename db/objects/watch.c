/* Adds objects to the notify set, after checking that they are there. */
#include <gempool/event.h>

#include "db/objects/elements.h"

void gem_watch(gem_object *object)
{
    session_plain("gem_watch");

    struct found found = find_object(session_for_reading(), object, READ_SETTLED);
    events_watch(found.session, &found.id, 1, true);
}

static void watch_some(gem_session *session, const uint64_t *ids, size_t count, void *data)
{
    (void)data;
    events_watch(session, ids, count, true);
}

void gem_watch_elements(gem_object *collection)
{
    session_plain("gem_watch_elements");
    elements_visit_ids(session_for_reading(), collection, "gem_watch_elements", watch_some, NULL);
}
