/*
 * Indexes. An index is an object of its own, with entries for each element, in order. Bookkeeping records
 * lead back to it from all that could move an entry. A collection has one for each of its indexes. An element
 * has one *link* to the collection, for all those indexes. Any other object on a path has a *dependency* on
 * the index, for each element that was placed through it.
 */
#ifndef DB_OBJECTS_INDEX_H
#define DB_OBJECTS_INDEX_H

#include <gempool/index.h>

#include "db/objects/layout.h"

/* One of an index's paths. */
struct index_path {
    uint16_t start; /* of its names, such as "a.b[]", within the text of all the paths */
    uint16_t size;
    bool has_list;
    bool nocase;
    bool descending;
};

/* An index's first record. */
struct index {
    uint64_t id;
    uint64_t collection; /* 0 once it has been dropped */
    bool unique;
    bool of_format_1; /* it goes through no dicts but tables, and its elements have dependencies for links */
    bool of_words;    /* see postings.h */
    bool building;    /* see builds.h */
    int path_count;
    struct index_path path_list[GEM_INDEX_PART_LIMIT];
    char name[GEM_KEY_LIMIT + 1];
    char paths[GEM_KEY_LIMIT + 1]; /* "a.b nocase desc,c[]" */
};

/* index.c */

void index_read(const struct found *found, struct index *index);

/* Writes its first record. */
void index_store(struct transaction *transaction, const struct index *index);

/* How many paths an index has; 0 for any other object. */
int index_path_count(gem_object *object);

/* Makes an index that has its collection, name, paths, unique and of_words, and fills in the rest. */
void index_create(struct transaction *transaction, struct index *index);

/* Reads the next of a collection's indexes, by name. Begin with an id of 0. */
bool index_next(struct transaction *transaction, uint64_t collection, struct index *index);

/* Raises UsageError if the index has been dropped. One that is being built is finished: see builds.h. */
void index_require_ready(struct found *found);

/* The entry of the first element whose value at the first path equals this one, or NULL. Nil equals nothing.
 */
struct record *index_look_up(struct found *found, gem_value value);

/* paths.c */

/* Copies a list of paths without needless spaces. Raises UsageError for one that cannot work. */
void paths_tidy(const char *given, char *paths);

/* Fills path_count and path_list. */
void paths_parse(struct index *index);

/* One name of a path. */
struct step {
    gem_value slot;
    bool is_list; /* the path goes on from each of its elements */
    bool is_last;
};

/* The step that begins at *at, which then moves to the next. */
struct step path_step(const struct index *index, const struct index_path *path, size_t *at);

/* Whether a change of that key could matter to the index. Any key but a string could. */
bool paths_mention(const struct index *index, gem_value key);

/*
 * Raise TypeError if a path cannot go on from that object to the slot, which it lacks; and if it cannot end
 * at that object, which is in the holder.
 */
void path_check_step(const struct index *index, const struct found *from, gem_value slot);
void path_check_end(const struct index *index, const struct found *end, uint64_t holder, gem_value slot);

/* index_upkeep.c */

/* Whether any index depends on the object. It makes the commit fail if another has changed that. */
bool upkeep_needed(struct transaction *transaction, gem_object *object);

/* Makes each writer of the object fail that has not seen this commit, as a new index of it would. */
void upkeep_refuse_writers(struct transaction *transaction, uint64_t id);

/*
 * Calls change(data), which changes those keys of the object, and updates the indexes: all or nothing. Only a
 * plain object can have more than one changed. An array's key that is past its end stands for an append.
 */
void upkeep_around(struct transaction *transaction, gem_object *object, const gem_value *keys, size_t count,
                   gem_callback *change, void *data);

/* Enters the element under that key in an index that is being filled, unless it is there. */
void upkeep_enter(struct transaction *transaction, const struct index *index, struct key key);

#endif
