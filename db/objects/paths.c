/* Reads an index's paths, and refuses those that it could not follow or sort by, which would find nothing. */
#include <ctype.h>
#include <stdio.h>
#include <strings.h>

#include "db/objects/index.h"
#include "db/objects/rules.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"

#define EACH "[]"

/* Takes a suffix off the end of some text, if it is there and is not all of it. */
static bool take_suffix(const char *text, size_t *size, const char *suffix)
{
    size_t length = strlen(suffix);

    if (*size <= length || strncasecmp(text + *size - length, suffix, length) != 0)
        return false;
    *size -= length;
    return true;
}

static void trim(const char **text, size_t *size)
{
    for (; *size > 0 && isspace((unsigned char)**text); --*size)
        ++*text;
    while (*size > 0 && isspace((unsigned char)(*text)[*size - 1]))
        --*size;
}

/* What to do instead, for a name that is meant as something else; or NULL. */
static const char *advice_on(const char *name, size_t size)
{
    if (name[0] == '-' || name[0] == '+' || take_suffix(name, &size, " descending") ||
        take_suffix(name, &size, " ascending") || take_suffix(name, &size, " desc"))
        return "for a direction, end the path with desc, as in \"created desc\"";
    if (strcspn(name, "[]*") < size)
        return "for each element of a list, write \"tags[]\"";
    if (strcspn(name, "()") < size)
        return "a path cannot call a function: store its result in a slot, or end the path with nocase";
    return NULL;
}

struct tidying {
    const char *given;
    char *out;
    int lists;
};

static void tidy_name(struct tidying *tidying, const char *name, size_t size)
{
    trim(&name, &size);

    size_t whole = size;
    tidying->lists += take_suffix(name, &size, EACH);
    if (size == 0)
        gem_raise_hint(GEM_USAGE_ERROR, "write them like \"department.name, salary\"",
                       "a slot's name is missing in the paths \"%s\"", tidying->given);
    if (advice_on(name, size) != NULL)
        gem_raise_hint(GEM_USAGE_ERROR, advice_on(name, size),
                       "\"%.*s\" is not a slot's name, in the paths \"%s\"", (int)whole, name,
                       tidying->given);
    tidying->out = mempcpy(tidying->out, name, whole);
}

static void tidy_path(struct tidying *tidying, const char *path, size_t size)
{
    bool descending = false;
    bool nocase = false;

    for (size_t before = SIZE_MAX; size != before;) {
        before = size;
        trim(&path, &size);
        descending |= take_suffix(path, &size, " desc");
        nocase |= take_suffix(path, &size, " nocase");
        take_suffix(path, &size, " asc");
    }
    for (const char *dot; (dot = memchr(path, '.', size)) != NULL; path = dot + 1) {
        tidy_name(tidying, path, (size_t)(dot - path));
        *tidying->out++ = '.';
        size -= (size_t)(dot + 1 - path);
    }
    tidy_name(tidying, path, size);
    tidying->out = stpcpy(stpcpy(tidying->out, nocase ? " nocase" : ""), descending ? " desc" : "");
}

void paths_tidy(const char *given, char *paths) /* NOLINT(readability-non-const-parameter): see out */
{
    struct tidying tidying = {given, paths, 0};
    int count = 0;

    check_name(gem_string(given), "an index's list of paths");
    for (const char *at = given;; at++) {
        size_t size = strcspn(at, ",");
        tidy_path(&tidying, at, size);
        if (++count > GEM_INDEX_PART_LIMIT)
            gem_raise(GEM_LIMIT_ERROR, "an index may have %d paths", GEM_INDEX_PART_LIMIT);
        at += size;
        if ((*tidying.out++ = *at) == '\0')
            break;
    }
    if (tidying.lists > 1)
        gem_raise(GEM_USAGE_ERROR, "an index can go into only one list, and not as \"%s\" does", given);
}

/* In format 1 every character but a dot or a comma was part of a name. */
void paths_parse(struct index *index)
{
    const char *at = index->paths;

    for (index->path_count = 0; index->path_count < GEM_INDEX_PART_LIMIT; at++) {
        struct index_path *path = &index->path_list[index->path_count++];
        size_t whole = (size_t)(strchrnul(at, ',') - at);
        size_t size = whole;
        bool has_words = !index->of_format_1 && memchr(at, ' ', size) != NULL;
        path->descending = has_words && take_suffix(at, &size, " desc");
        path->nocase = has_words && take_suffix(at, &size, " nocase");
        path->has_list = !index->of_format_1 && memchr(at, EACH[0], size) != NULL;
        path->start = (uint16_t)(at - index->paths);
        path->size = (uint16_t)size;
        at += whole;
        if (*at == '\0')
            break;
    }
}

struct step path_step(const struct index *index, const struct index_path *path, size_t *at)
{
    const char *name = index->paths + path->start + *at;
    const char *dot = memchr(name, '.', path->size - *at);
    size_t size = dot != NULL ? (size_t)(dot - name) : path->size - *at;

    *at += size + 1;

    bool is_list = path->has_list && take_suffix(name, &size, EACH);
    return (struct step){gem_string_sized(name, size), is_list, dot == NULL};
}

bool paths_mention(const struct index *index, gem_value key)
{
    for (const struct index_path *path = index->path_list; path < index->path_list + index->path_count;
         path++) {
        for (size_t at = 0; at < path->size;) {
            if (key.type != GEM_STRING || gem_equal(path_step(index, path, &at).slot, key))
                return true;
        }
    }
    return false;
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
        gem_raise_hint(GEM_TYPE_ERROR, "a path goes through records, or as \"items[].name\" through a list",
                       "the index \"%s\" cannot look for %.*s in %s", index->name, (int)slot.size,
                       slot.string, phrase_for(from));
    if (space != NULL && from->kind == GEM_OBJECT &&
        slots_get(from, gem_string_sized(slot.string, (size_t)(space - slot.string)), &value))
        gem_raise_hint(GEM_TYPE_ERROR, "put commas between paths", "the index \"%s\" finds no slot \"%.*s\"",
                       index->name, (int)slot.size, slot.string);
    if ((from->traits & TRAIT_RECORD) != 0)
        declared_rules.check_path(from, slot);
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
                   end->kind == GEM_COUNTER ? "drop the index, and make it again"
                                            : "for each element of a list, write \"tags[]\"",
                   "the index \"%s\" cannot sort by %.*s, which holds %s", index->name, (int)slot.size,
                   slot.string, phrase_for(end));
}
