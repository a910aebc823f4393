/* Making and changing records. Each change is gathered in a draft, checked whole, and then written at once.
 */
#ifndef DB_COLLECTIONS_RECORDS_H
#define DB_COLLECTIONS_RECORDS_H

#include "db/collections/fields.h"

struct draft_field {
    gem_value value;
    enum origin origin;
    bool given; /* it is to be written, or with nil removed */
};

struct draft {
    const struct collection *collection;
    struct checker checker;
    gem_object *object; /* NULL for a record that is to be made */
    struct draft_field fields[ALL_FIELDS_LIMIT];
};

/* Begins a draft that has the object's values, or with NULL none, and forgets the transaction's problems. */
void draft_begin(struct draft *draft, const struct collection *collection, gem_object *object);

/* Gives a field a value, or adds its problem. */
void draft_set(struct draft *draft, const struct declared_field *field, gem_value value, enum origin origin);

/* The same for a record's draft, where assigning its own list or hash back changes nothing. */
void draft_assign(struct draft *draft, const struct declared_field *field, gem_value value,
                  enum origin origin);

/*
 * Gives the fields that have no value their defaults, and adds a problem for those that must have one. A
 * draft that will not be written makes no objects for them.
 */
void draft_complete(struct draft *draft, bool is_new, bool is_written);

/* Adds a problem for each field whose value another record has in a unique index. */
void draft_check_unique(struct draft *draft);

/* Gives a new record's draft its id, or adds its problem. */
void draft_set_id(struct draft *draft, gem_value id);

/* Makes the record of a draft that is complete, or raises its problems. */
gem_object *draft_create(struct draft *draft);

/* Writes a change to a record, or raises its problems. Unless it is only upkeep, it sets updated_at. */
void draft_update(struct draft *draft, bool is_upkeep);

enum conforming {
    CONFORM_TRY,   /* only checks that it could be made a record that fits */
    CONFORM_WRITE, /* makes it one, with its defaults */
    CONFORM_AUDIT  /* checks that it is one */
};

/* For an element as it is stored under that key. False if it has problems, which are then the transaction's.
 */
bool record_conform(const struct collection *collection, struct checker *checker, gem_value key,
                    gem_value element, enum conforming how);

/* Makes a plain object a record, and stores it under that key, which no element has. */
void record_store(const struct collection *collection, gem_value key, gem_value element);

/* Makes a record. An id that is not nil is the one that it gets, and must be free. */
gem_object *record_create(const struct collection *collection, const gem_field *fields, gem_value id);

/* Deletes a record, whatever refers to it. */
void record_remove(const struct collection *collection, gem_object *record);

/* The collection of that name, which is made now if this process declares it and has yet to apply that. */
struct collection collection_open(struct transaction *transaction, const char *name);

/* Raises DeadObject for a deleted record. */
void record_require_alive(const struct found *record);

#endif
