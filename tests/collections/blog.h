/* Users and their posts, as declared collections. */
#ifndef TESTS_COLLECTIONS_BLOG_H
#define TESTS_COLLECTIONS_BLOG_H

#include "tests/concurrency/rivals.h"

gem_declaration *declare_users(void);
gem_declaration *declare_posts(void);

/* Declares both, and logs the three rivals in. */
void blog_open(gem_isolation isolation);

/* Applies the declarations in the first rival, and gives all three a new view. */
void blog_apply(void);

gem_object *new_user(const char *name);
gem_object *new_post(const char *title, gem_object *author, int score);

/* A new array of the words of a text. */
gem_object *words(const char *text);

/* That field of each record that the query gives, with spaces between. */
char *all_of(gem_query *query, const char *field);

/* Fails unless gempool verify finds no damage. */
void assert_verifies(void);

#endif
