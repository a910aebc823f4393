/* A home with the server "shop" and its collections, for the tests of `gempool load`. */
#ifndef TESTS_CONTROL_LOAD_SHOP_H
#define TESTS_CONTROL_LOAD_SHOP_H

#include <gempool/collection.h>
#include <gempool/object.h>
#include <gempool/query.h>
#include <gempool/session.h>

#include "tests/support/home.h"

extern struct test_home *home;

/* A fixture: registers the server, logs in, and stores the declarations. */
void shop_open(void);

/* Declares items again, so that a test can add to the declaration. */
gem_declaration *shop_declare_items(void);

/* Writes a file in test_folder(), and returns its path. */
const char *file_with(const char *name, const char *text);

/* In a new view: how many records a query sees, and how many the collection's dict has. */
int64_t visible(const char *collection);
int64_t stored(const char *collection);

#define LOAD(...) GEMPOOL(home, "load", "shop", __VA_ARGS__)
#define LOAD_OK(...) GEMPOOL_OK(home, "load", "shop", __VA_ARGS__)

#endif
