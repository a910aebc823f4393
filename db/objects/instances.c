/* Finding the objects of a class, by looking at every object. */
#include <gempool/collect.h>

#include "db/core/value.h"
#include "db/objects/layout.h"
#include "db/session/condemned.h"

/* The least id from this one on that has any record, in the view or among the writes. */
static uint64_t first_in_use(gem_session *session, uint64_t id)
{
    const struct written *written = keymap_from(&session->writes->keys, key_of(id));

    /* Unlike a seek, a run of these reads further and further ahead. */
    fetch_record(session, key_of(id));

    const struct cached *entry = fetch_first(session, (struct range){key_of(id), KEY_END}, false);
    uint64_t first = entry != NULL ? entry->node.key.id : KEY_END.id;
    return written != NULL && written->node.key.id < first ? written->node.key.id : first;
}

static bool is_instance(gem_session *session, uint64_t id, gem_value class_name)
{
    struct found found;

    return try_find_object(session, id, READ_SETTLED, &found) && found.kind == GEM_OBJECT &&
           gem_equal(read_value(&found.rest), class_name) && !object_condemned(session, id);
}

gem_object *gem_next_instance(const char *class_name, uint64_t id)
{
    gem_session *session = session_for_reading();
    gem_value name = gem_string(class_name);

    check_name(name, "a class's name");
    for (id = id < ID_FIRST_FREE ? ID_FIRST_FREE - 1 : id; id < KEY_END.id - 1;) {
        id = first_in_use(session, id + 1);
        if (is_instance(session, id, name))
            return handle_of(id);
    }
    return NULL;
}
