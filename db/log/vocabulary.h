/*
 * The words of the program's own texts: its messages, names and constants. A word that is among them tells
 * nothing of a request. Nothing here allocates, and any thread may call it.
 */
#ifndef DB_LOG_VOCABULARY_H
#define DB_LOG_VOCABULARY_H

#include <stdbool.h>

#include "db/core/buffer.h"

/* Takes the next word from a text: letters, digits and bytes past ASCII. The text is left just after it. */
struct slice word_take(struct slice *text);

/* Adds the words of a text, except numbers. Bytes that are not text add nothing. */
void vocabulary_add(const void *bytes, size_t size);

/* Adds the string constants of the program, gempool, Lua, libc and this module. Only the first call does. */
void vocabulary_add_loaded_code(const char *module);

/* It is a Bloom filter, so it is wrong about one unknown word in some tens of thousands. */
bool vocabulary_has(struct slice word);

#endif
