/* Refuses the paths that an index could not follow or sort by, which would find nothing and say nothing. */
#include <ctype.h>
#include <strings.h>

#include "db/objects/index.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

static bool ends_with(const char *name, size_t size, const char *word)
{
    size_t length = strlen(word);

    return size > length && strncasecmp(name + size - length, word, length) == 0;
}

/* What to do instead, for a name that is meant as something else; or NULL. */
static const char *advice_on(const char *name, size_t size)
{
    if (size == 0)
        return "write them like \"department.name, salary\"";
    if (name[0] == '-' || name[0] == '+' || ends_with(name, size, " desc") || ends_with(name, size, " asc") ||
        ends_with(name, size, " descending") || ends_with(name, size, " ascending"))
        return "an index has no direction: leave it out, and scan in reverse";
    if (strcspn(name, "[]*") < size)
        return "a path cannot go into a list: keep a dict of your own from each element to its records";
    if (strcspn(name, "()") < size)
        return "a path cannot call a function: store its result in a slot";
    return NULL;
}

void paths_tidy(const char *given, char *paths)
{
    check_name(gem_string(given), "an index's list of paths");
    for (const char *at = given;; at++) {
        size_t size = strcspn(at, ".,");
        const char *end = at + size;
        for (; size > 0 && isspace((unsigned char)*at); size--)
            at++;
        while (size > 0 && isspace((unsigned char)at[size - 1]))
            size--;

        const char *advice = advice_on(at, size);
        if (advice != NULL && size == 0)
            gem_raise_hint(GEM_USAGE_ERROR, advice, "a slot's name is missing in the paths \"%s\"", given);
        if (advice != NULL)
            gem_raise_hint(GEM_USAGE_ERROR, advice, "\"%.*s\" is not a slot's name, in the paths \"%s\"",
                           (int)size, at, given);
        paths = mempcpy(paths, at, size);
        *paths++ = *end;
        if (*(at = end) == '\0')
            return;
    }
}

static const char *phrase_for(const struct found *found)
{
    return is_table(found) ? "a list" : kind_phrase(found->kind);
}

void path_check_step(const struct index *index, const struct found *from, gem_value slot)
{
    const char *space = memchr(slot.string, ' ', slot.size);
    gem_value value;
    bool is_position = strspn(slot.string, "0123456789") >= slot.size;

    if (from->kind != GEM_OBJECT &&
        (from->kind != GEM_DICT || (is_position && !is_record(from, false) && is_table(from))))
        gem_raise_hint(GEM_TYPE_ERROR, "a path goes through records, each with one value under a name",
                       "the index \"%s\" cannot look for %.*s in %s", index->name, (int)slot.size,
                       slot.string, phrase_for(from));
    if (space != NULL && from->kind == GEM_OBJECT &&
        slots_get(from, gem_string_sized(slot.string, (size_t)(space - slot.string)), &value))
        gem_raise_hint(GEM_TYPE_ERROR, "put commas between paths", "the index \"%s\" finds no slot \"%.*s\"",
                       index->name, (int)slot.size, slot.string);
}

/* A record, or a collection that is shared, is found by its identity. Nobody looks for its own list by that.
 */
void path_check_end(const struct index *index, const struct found *end, uint64_t holder, gem_value slot)
{
    /*
     * An object made by C code, or stored in format 1, has no parent. If it is a dict, it may be an
     * independent record.
     */
    bool is_shared =
        (end->traits & TRAIT_PART) != 0 ? end->parent != holder && end->parent != 0 : end->kind == GEM_DICT;

    if (end->kind == GEM_OBJECT || (end->kind != GEM_COUNTER && (is_shared || is_record(end, false))))
        return;
    gem_raise_hint(GEM_TYPE_ERROR,
                   end->kind == GEM_COUNTER ? "keep the number in an ordinary slot"
                                            : "keep a dict of your own from each element to its records",
                   "the index \"%s\" cannot sort by %.*s, which holds %s", index->name, (int)slot.size,
                   slot.string, phrase_for(end));
}
