/* Random reads and changes, each made in the current session and in the model, and compared. */
#ifndef TESTS_CONCURRENCY_MOVES_H
#define TESTS_CONCURRENCY_MOVES_H

#include "tests/concurrency/model.h"

extern gem_object *objects[OBJECTS];

/* Seeds the generator, and commits the objects that the model starts with. */
void moves_begin(uint64_t seed);

/* A number below the limit. */
int roll(int limit);

void move_read(struct session *session);
void move_change(struct session *session);

/* Compares every object and index. */
void move_read_everything(struct session *session);

#endif
