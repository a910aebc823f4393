/* Reads a home's object log through the command. */
#ifndef TESTS_LOG_LISTING_H
#define TESTS_LOG_LISTING_H

#include <jansson.h>

#include "db/core/json_get.h"
#include "tests/support/home.h"

static inline int release_json(json_t **held)
{
    json_decref(*held);
    return 0;
}

/* An array of what is on each line, which lasts until the test ends. */
static inline json_t *parse_lines(const char *text)
{
    json_t **held = talloc(test_context(), json_t *);

    *held = json_array();
    talloc_set_destructor(held, release_json);
    for (const char *end; (end = strchr(text, '\n')) != NULL; text = end + 1)
        ck_assert_msg(json_array_append_new(*held, json_loadb(text, (size_t)(end - text), 0, NULL)) == 0,
                      "not JSON: %.500s", text);
    return *held;
}

#define LISTED(home, ...) parse_lines(GEMPOOL_OK(home, "log", "--json", __VA_ARGS__))
#define COUNT(home, ...) json_array_size(LISTED(home, __VA_ARGS__))

#endif
