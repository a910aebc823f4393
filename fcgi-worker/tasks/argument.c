/* Compares two graphs of objects, with a list of pairs in place of recursion, so that any depth will do. */
#include "fcgi-worker/tasks/argument.h"

#include <gempool/cursor.h>
#include <gempool/memory.h>
#include <gempool/object.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/session/session.h"

struct pair {
    gem_object *given;
    gem_object *earlier;
};

struct comparison {
    struct buffer pairs; /* those whose contents are yet to be compared */
    struct keymap met;   /* every pair so far, so that a cycle ends */
};

static int free_comparison(struct comparison *comparison)
{
    keymap_clear(&comparison->met, NULL);
    return 0;
}

/* False if they differ. Two objects that may have the same contents are listed for later. */
static bool may_match(struct comparison *comparison, gem_value given, gem_value earlier)
{
    if (gem_equal(given, earlier))
        return true;
    if (given.type != GEM_REFERENCE || earlier.type != GEM_REFERENCE ||
        writes_creation(session_current()->writes, id_of(given.object)) == NULL)
        return false;

    uint64_t other = id_of(earlier.object);
    struct key key = {id_of(given.object), (const uint8_t *)&other, sizeof other};
    if (keymap_find(&comparison->met, key) == NULL) {
        keymap_add(&comparison->met, key, sizeof(struct keynode));
        buffer_add(&comparison->pairs, &(struct pair){given.object, earlier.object}, sizeof(struct pair));
    }
    return true;
}

static bool contents_may_match(struct comparison *comparison, struct pair pair)
{
    gem_kind kind = gem_kind_of(pair.given);

    if ((kind != GEM_OBJECT && kind != GEM_ARRAY && kind != GEM_DICT) || kind != gem_kind_of(pair.earlier) ||
        strcmp(gem_class_of(pair.given), gem_class_of(pair.earlier)) != 0 ||
        gem_size(pair.given) != gem_size(pair.earlier))
        return false;
    for (gem_cursor *each = gem_scan(pair.given); gem_next(each);) {
        gem_value key = gem_cursor_key(each);
        if (!gem_has(pair.earlier, key) ||
            !may_match(comparison, gem_cursor_value(each), gem_get(pair.earlier, key)))
            return false;
    }
    return true;
}

bool argument_repeats(gem_value argument, gem_value earlier)
{
    struct comparison *comparison = must(talloc_zero(gem_context(), struct comparison));
    struct buffer *pairs = &comparison->pairs;
    struct pair pair;

    talloc_set_destructor(comparison, free_comparison);
    pairs->owner = comparison;

    bool same = may_match(comparison, argument, earlier);
    while (same && pairs->size > 0) {
        pairs->size -= sizeof pair;
        memcpy(&pair, pairs->data + pairs->size, sizeof pair);
        same = contents_may_match(comparison, pair);
    }
    talloc_free(comparison);
    return same;
}
