/*
 * The web console: an application that reads the repository and answers in JSON, for the scripts in assets/.
 * It makes no objects, not even temporary ones, since reserving their ids would be a write.
 */
#ifndef CONSOLE_CONSOLE_H
#define CONSOLE_CONSOLE_H

#include <gempool.h>
#include <jansson.h>

enum {
    PAGE_ROWS = 100
};

/* The files in assets/, which the build turns into this table. It ends with an entry that has no name. */
extern const struct asset {
    const char *name;
    const char *text;
} assets[];

/*
 * An empty JSON object that lasts as long as the request. Add a value to it before anything that may raise.
 */
json_t *document_new(void);
void document_send(gem_request *request, const json_t *document);

/* Each adds an empty one to a parent, which is an array if the key is NULL, and returns it. */
json_t *add_object(json_t *parent, const char *key);
json_t *add_array(json_t *parent, const char *key);

/* NULL adds nothing. Ids, like stored integers, go as text: a script's numbers have only 53 bits. */
void add_text(json_t *object, const char *key, const char *text);
void add_id(json_t *object, const char *key, gem_object *identified);
void add_number(json_t *object, const char *key, int64_t number);

/*
 * Fills an empty JSON object with a stored value, cut short, and the first few slots of an object that it
 * refers to.
 */
void describe_value(json_t *shown, gem_value value);

void log_routes(gem_app *app);
void object_routes(gem_app *app);
void report_routes(gem_app *app);
void task_routes(gem_app *app);

#endif
