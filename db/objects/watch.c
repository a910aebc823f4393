/* Adds objects to the notify set, after checking that they are there. */
#include <gempool/event.h>

#include "db/objects/elements.h"
#include "db/session/events.h"

void gem_watch(gem_object *object)
{
    session_plain("gem_watch");

    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    events_watch(found.transaction->session, &found.id, 1, true);
}

static void watch_some(struct transaction *transaction, const uint64_t *ids, size_t count, void *data)
{
    (void)data;
    events_watch(transaction->session, ids, count, true);
}

void gem_watch_elements(gem_object *collection)
{
    session_plain("gem_watch_elements");
    elements_visit_ids(transaction_for_reading(), collection, "gem_watch_elements", watch_some, NULL);
}
