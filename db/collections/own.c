/* The public functions that declare. Each adds to the declaration's JSON, if it can still be read with that.
 */
#include "db/collections/own.h"

#include <ctype.h>
#include <math.h>
#include <sodium.h>
#include <stdlib.h>

#include "db/collections/declaration.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/options.h"
#include "db/core/value.h"

enum {
    NAME_LIMIT = 64
};

static gem_declaration *_Atomic newest;

gem_declaration *own_next(const gem_declaration *after)
{
    gem_declaration *next = after != NULL ? after->older : newest;

    while (next != NULL && next->replaced)
        next = next->older;
    return next;
}

gem_declaration *own_named(const char *name)
{
    gem_declaration *own = own_next(NULL);

    while (own != NULL && strcmp(own->name, name) != 0)
        own = own_next(own);
    return own;
}

bool own_has_password(const char *name)
{
    const json_t *field;
    size_t at;

    for (const gem_declaration *own = own_next(NULL); own != NULL; own = own_next(own)) {
        json_array_foreach (json_object_get(own->json, "fields"), at, field) {
            if (strcmp(json_text_or_empty(field, "type"), "password") == 0 &&
                strcmp(json_text_or_empty(field, "name"), name) == 0)
                return true;
        }
    }
    return false;
}

const gem_declaration *own_mark(void)
{
    return newest;
}

void own_take_back(const gem_declaration *mark)
{
    for (gem_declaration *each = newest; each != NULL && each != mark; each = each->older) {
        gem_declaration *earlier = each->older;
        if (each->taken_back)
            continue;
        while (earlier != NULL && (earlier->taken_back || strcmp(earlier->name, each->name) != 0))
            earlier = earlier->older;
        if (earlier != NULL)
            earlier->replaced = false;
        each->taken_back = true;
        each->replaced = true;
    }
}

int64_t digest_of(const json_t *json)
{
    char *text = must(json_dumps(json, JSON_COMPACT | JSON_SORT_KEYS));
    uint8_t digest[crypto_generichash_BYTES_MIN];

    crypto_generichash(digest, sizeof digest, (const uint8_t *)text, strlen(text), NULL, 0);
    free(text);
    return (int64_t)(load_u64(digest) >> 11);
}

static void check_identifier(const char *name, const char *what)
{
    size_t size = name != NULL ? strlen(name) : 0;
    bool fits = size > 0 && size <= NAME_LIMIT && !isdigit((unsigned char)name[0]) && utf8_valid(name, size);

    for (size_t i = 0; fits && i < size; i++)
        fits = isalnum((unsigned char)name[i]) || name[i] == '_' || (unsigned char)name[i] >= 0x80;
    if (!fits)
        gem_raise(
            GEM_USAGE_ERROR,
            "%s must be up to %d letters, digits and underscores, with no digit first, and not \"%.80s\"",
            what, NAME_LIMIT, name != NULL ? name : "");
}

static void put_text(json_t *object, const char *key, const char *text)
{
    if (text != NULL && json_object_set_new(object, key, json_string(text)) != 0)
        gem_raise(GEM_TYPE_ERROR, "a declaration's %s must be UTF-8", key);
}

static void put_flag(json_t *object, const char *key, bool flag)
{
    if (flag)
        json_object_set_new(object, key, json_true());
}

static void put_value(json_t *object, const char *key, gem_value value)
{
    json_t *json = value.type == GEM_BOOL     ? json_boolean(value.boolean)
                   : value.type == GEM_INT    ? json_integer(value.integer)
                   : value.type == GEM_DOUBLE ? json_real(value.real)
                   : value.type == GEM_STRING ? json_stringn(value.string, value.size)
                                              : NULL;

    if (value.type != GEM_NIL && json_object_set_new(object, key, json) != 0)
        gem_raise(GEM_TYPE_ERROR, "a field's %s must be a boolean, a finite number or text", key);
}

gem_declaration *gem_declare_collection_with(const gem_collection_options *options, size_t size)
{
    gem_collection_options own;

    options_read(&own, sizeof own, options, size);
    check_identifier(own.name, "a collection's name");
    if (own.class_name != NULL)
        check_name(gem_string(own.class_name), "a class's name");

    gem_declaration *earlier = own_named(own.name);
    gem_declaration *declaration = must(calloc(1, sizeof *declaration));
    declaration->name = must(strdup(own.name));
    declaration->json = must(json_pack("{s:[], s:[]}", "fields", "indexes"));
    put_text(declaration->json, "class", own.class_name);
    declaration->digest = digest_of(declaration->json);
    declaration->older = newest;
    while (!atomic_compare_exchange_weak(&newest, &declaration->older, declaration)) {
    }
    if (earlier != NULL)
        earlier->replaced = true;
    return declaration;
}

struct amendment {
    gem_declaration *declaration;
    void (*amend)(json_t *json, const void *data);
    const void *data;
    json_t *json;
    TALLOC_CTX *memory;
};

static void try_amendment(void *data)
{
    struct amendment *amendment = data;
    gem_declaration *declaration = amendment->declaration;

    amendment->amend(amendment->json, amendment->data);
    declaration_read(amendment->memory, declaration->name, json_incref(amendment->json), NULL);
    json_object_update(declaration->json, amendment->json);
    declaration->digest = digest_of(declaration->json);
    declaration->applied = false;
}

static void end_amendment(void *data)
{
    const struct amendment *amendment = data;

    json_decref(amendment->json);
    talloc_free(amendment->memory);
}

static void amend(gem_declaration *declaration, void (*how)(json_t *json, const void *data), const void *data)
{
    if (declaration == NULL)
        gem_raise(GEM_USAGE_ERROR, "the declaration is NULL");
    gem_ensure(try_amendment, end_amendment,
               &(struct amendment){declaration, how, data, must(json_deep_copy(declaration->json)),
                                   must(talloc_new(NULL))});
}

static json_t *add_object(json_t *json, const char *list)
{
    json_t *object = must(json_object());

    json_array_append_new(json_object_get(json, list), object);
    return object;
}

struct new_field {
    const char *name;
    gem_field_options options;
};

static void check_name_is_free(const json_t *json, const char *name)
{
    const json_t *field;
    size_t at;

    check_identifier(name, "a field's name");
    if (strcmp(name, "id") == 0 || strcmp(name, "created_at") == 0 || strcmp(name, "updated_at") == 0)
        gem_raise(GEM_USAGE_ERROR, "every record has the field %s, so it cannot be declared", name);
    json_array_foreach (json_object_get(json, "fields"), at, field) {
        if (strcmp(json_text_or_empty(field, "name"), name) == 0 ||
            strcmp(json_text_or_empty(field, "was"), name) == 0)
            gem_raise(GEM_USAGE_ERROR, "two fields have the name %s, as their own or as was", name);
    }
}

static void add_field(json_t *json, const void *data)
{
    const struct new_field *new = data;
    const gem_field_options *options = &new->options;

    check_name_is_free(json, new->name);
    if (options->was != NULL)
        check_name_is_free(json, options->was);

    json_t *field = add_object(json, "fields");
    put_text(field, "name", new->name);
    put_text(field, "type", options->type);
    put_text(field, "of", options->of);
    put_text(field, "to", options->to);
    put_text(field, "on_delete", options->on_delete);
    put_text(field, "was", options->was);
    put_value(field, "min", options->min);
    put_value(field, "max", options->max);
    put_value(field, "default", options->default_value);
    if (options->default_json != NULL &&
        json_object_set_new(field, "default", json_loads(options->default_json, JSON_DECODE_ANY, NULL)) != 0)
        gem_raise(GEM_USAGE_ERROR, "the default of the field %s is not JSON", new->name);
    put_flag(field, "optional", options->optional);
    put_flag(field, "private", options->private);
    put_flag(field, "unique", options->unique);
    put_flag(field, "nocase", options->nocase);
    if (options->values != NULL)
        json_object_set_new(field, "values", json_array());
    for (const char *const *value = options->values; value != NULL && *value != NULL; value++) {
        if (json_array_append_new(json_object_get(field, "values"), json_string(*value)) != 0)
            gem_raise(GEM_TYPE_ERROR, "the values of the field %s must be UTF-8", new->name);
    }
}

void gem_declare_field_with(gem_declaration *declaration, const char *name, const gem_field_options *options,
                            size_t size)
{
    struct new_field field = {.name = name};

    options_read(&field.options, sizeof field.options, options, size);
    amend(declaration, add_field, &field);
}

static void add_index(json_t *json, const void *data)
{
    const gem_declared_index_options *options = data;
    json_t *index = add_object(json, "indexes");

    put_text(index, "fields", options->fields);
    put_flag(index, "unique", options->unique);
}

void gem_declare_index_with(gem_declaration *declaration, const gem_declared_index_options *options,
                            size_t size)
{
    gem_declared_index_options own;

    options_read(&own, sizeof own, options, size);
    amend(declaration, add_index, &own);
}

static void set_search(json_t *json, const void *data)
{
    const char *const *texts = data;
    json_t *search = must(json_object());

    json_object_set_new(json, "search", search);
    put_text(search, "fields", texts[0]);
    put_text(search, "language", texts[1] != NULL ? texts[1] : "english");
}

void gem_declare_search(gem_declaration *declaration, const char *fields, const char *language)
{
    amend(declaration, set_search, (const char *[]){fields, language});
}
