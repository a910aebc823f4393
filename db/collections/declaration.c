/* Reads a declaration's fields, and finds them by name. */
#include "db/collections/declaration.h"

#include <ctype.h>
#include <strings.h>

#include "db/collections/values.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/spelling.h"
#include "db/core/value.h"

static const char *const type_names[] = {
    [FIELD_STRING] = "string",     [FIELD_TEXT] = "text",       [FIELD_INTEGER] = "integer",
    [FIELD_NUMBER] = "number",     [FIELD_BOOLEAN] = "boolean", [FIELD_TIME] = "time",
    [FIELD_EMAIL] = "email",       [FIELD_ENUM] = "enum",       [FIELD_REF] = "ref",
    [FIELD_PASSWORD] = "password", [FIELD_LIST] = "list",       [FIELD_JSON] = "json",
    [FIELD_FILE] = "file",         [FIELD_ANY] = "any"};

struct reading_field {
    const struct declaration *declaration;
    const json_t *json;
    struct declared_field *field;
};

static _Noreturn void refuse(const struct reading_field *reading, const char *hint, const char *why)
{
    gem_raise_hint(GEM_USAGE_ERROR, hint, "the field %s of %s %s", reading->field->name,
                   reading->declaration->name, why);
}

static enum field_type read_type(const struct reading_field *reading, const char *key, enum field_type end)
{
    const char *name = json_text_or_empty(reading->json, key);
    const char *nearest = NULL;
    int best = 0;

    for (enum field_type type = 0; type < end; type++) {
        if (strcmp(name, type_names[type]) == 0)
            return type;
        nearest = spelling_nearer(name, type_names[type], &best) ||
                          (name[0] != '\0' && strncmp(name, type_names[type], strlen(name)) == 0)
                      ? type_names[type]
                      : nearest;
    }
    gem_raise_hint(GEM_USAGE_ERROR,
                   end == FIELD_PASSWORD
                       ? "a list is of string, text, integer, number, boolean, time, email, enum or ref"
                       : "the types are string, text, integer, number, boolean, time, email, password, enum, "
                         "list, json, file and ref",
                   "the field %s of %s cannot have %s = \"%s\"%s%s%s", reading->field->name,
                   reading->declaration->name, key, name, nearest != NULL ? ": did you mean " : "",
                   nearest != NULL ? nearest : "", nearest != NULL ? "?" : "");
}

static void read_target(const struct reading_field *reading)
{
    static const char *const actions[] = {
        [ON_DELETE_REFUSE] = "refuse", [ON_DELETE_CASCADE] = "cascade", [ON_DELETE_CLEAR] = "clear"};
    struct declared_field *field = reading->field;
    const char *action = json_text(reading->json, "on_delete");

    field->to = json_text(reading->json, "to");
    if ((field->element == FIELD_REF) != (field->to != NULL) || (action != NULL && field->to == NULL))
        refuse(reading, NULL,
               field->element == FIELD_REF ? "needs to, the name of a collection"
                                           : "is no ref, so it takes neither to nor on_delete");
    field->on_delete = field->type == FIELD_LIST ? ON_DELETE_CLEAR : ON_DELETE_REFUSE;
    if (action == NULL)
        return;
    for (field->on_delete = 0; strcmp(action, actions[field->on_delete]) != 0; field->on_delete++) {
        if (field->on_delete == ON_DELETE_CLEAR)
            refuse(reading, NULL, "must have on_delete \"refuse\", \"cascade\" or \"clear\"");
    }
    /* It will have no value once its record is deleted. */
    field->optional |= field->on_delete == ON_DELETE_CLEAR && field->type == FIELD_REF;
}

static gem_value read_bound(const struct reading_field *reading, const char *key)
{
    gem_value bound = scalar_of_json(json_object_get(reading->json, key));
    enum field_type type = reading->field->type;

    if (bound.type == GEM_NIL)
        return bound;
    if (type == FIELD_BOOLEAN || type == FIELD_ENUM || type == FIELD_REF || type == FIELD_JSON)
        refuse(reading, NULL, "has a type that takes no min or max");
    if (type == FIELD_TIME && bound.type == GEM_STRING && !time_read(bound, &bound))
        refuse(reading, NULL, "must have times such as \"2030-01-31\" as its min and max");
    if (bound.type != GEM_INT && bound.type != GEM_DOUBLE)
        refuse(reading, NULL, "must have numbers as its min and max");
    return bound;
}

static void check_default(const struct reading_field *reading)
{
    const struct declared_field *field = reading->field;
    const json_t *given = field->default_value;
    bool is_list = field->type == FIELD_LIST;
    char problem[PROBLEM_SIZE];

    if (field->type == FIELD_PASSWORD || field->type == FIELD_REF || field->type == FIELD_FILE)
        refuse(reading, NULL, "cannot have a default");
    if (is_list && !json_is_array(given) && !(json_is_object(given) && json_object_size(given) == 0))
        refuse(reading, NULL, "must have a list as its default");
    if (is_list && (!count_fits(field, (int64_t)json_array_size(given), problem) ||
                    (field->element == FIELD_REF && json_array_size(given) > 0)))
        refuse(reading, NULL, "has a default that it does not allow");
    for (size_t i = 0; field->type != FIELD_JSON && i < (is_list ? json_array_size(given) : 1); i++) {
        gem_value value = scalar_of_json(is_list ? json_array_get(given, i) : given);
        if (!scalar_fits(field, &value, ORIGIN_CODE, problem))
            gem_raise(GEM_USAGE_ERROR, "the default of the field %s of %s %s", field->name,
                      reading->declaration->name, problem);
    }
}

static void read_field(const struct reading_field *reading)
{
    struct declared_field *field = reading->field;
    const json_t *json = reading->json;

    field->name = json_text_or_empty(json, "name");
    field->slot = gem_string(json_text(json, "slot") != NULL ? json_text(json, "slot") : field->name);
    field->retired = json_flag(json, "retired");
    field->is_new = json_flag(json, "new");
    field->type = field->element = read_type(reading, "type", field->retired ? FIELD_ID : FIELD_ANY);
    if (field->type == FIELD_LIST)
        field->element = read_type(reading, "of", FIELD_PASSWORD);
    else if (json_text(json, "of") != NULL)
        refuse(reading, NULL, "is no list, so it takes no of");
    field->optional = json_flag(json, "optional") || field->retired;
    field->hashes = field->type == FIELD_PASSWORD;
    field->private = json_flag(json, "private") || field->hashes;
    field->unique = json_flag(json, "unique") && !field->retired;
    field->nocase = json_flag(json, "nocase") || field->element == FIELD_EMAIL;
    field->values = json_object_get(json, "values");
    if ((field->element == FIELD_ENUM) != (json_array_size(field->values) > 0))
        refuse(reading, NULL,
               field->element == FIELD_ENUM ? "needs values, a list of strings"
                                            : "is no enum, so it takes no values");
    if (field->unique && field->type >= FIELD_PASSWORD)
        refuse(reading, NULL, "has a type that cannot be unique");
    read_target(reading);
    field->min = read_bound(reading, "min");
    field->max = read_bound(reading, "max");
    if (field->min.type != GEM_NIL && field->max.type != GEM_NIL &&
        gem_as_double(field->min) > gem_as_double(field->max))
        refuse(reading, NULL, "has a min above its max");
    field->default_value = json_object_get(json, "default");
    if (field->default_value != NULL)
        check_default(reading);
}

/* Code that is older than a rename knows a field by its former name, or by its first. */
static void show_as_own(struct declared_field *field, const json_t *json, const json_t *own)
{
    const char *names[] = {field->name, json_text_or_empty(json, "former"), field->slot.string};
    const json_t *each;
    size_t at;

    for (size_t i = 0; i < sizeof names / sizeof *names && field->shown == NULL; i++) {
        json_array_foreach (json_object_get(own, "fields"), at, each) {
            if (strcmp(json_text(each, "name"), names[i]) == 0) {
                field->shown = names[i];
                field->hashes = strcmp(json_text_or_empty(each, "type"), type_names[FIELD_PASSWORD]) == 0;
                field->private |= json_flag(each, "private") || field->hashes;
            }
        }
    }
}

static int release_json(struct declaration *declaration)
{
    json_decref((json_t *)declaration->json);
    return 0;
}

static struct declared_field automatic(const char *name, enum field_type type)
{
    return (struct declared_field){
        .name = name, .shown = name, .slot = gem_string(name), .type = type, .element = type};
}

struct declaration *declaration_read(TALLOC_CTX *owner, const char *name, json_t *json, const json_t *own)
{
    struct declaration *declaration = must(talloc_zero(owner, struct declaration));
    const json_t *fields = json_object_get(json, "fields");

    declaration->json = json;
    talloc_set_destructor(declaration, release_json);
    declaration->name = must(talloc_strdup(declaration, name));
    declaration->class_name = json_text(json, "class") != NULL ? json_text(json, "class") : declaration->name;
    declaration->has_own = own != NULL;
    if (json_array_size(fields) > GEM_FIELD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "%s may have %d fields, with those that it had before", name,
                  GEM_FIELD_LIMIT);
    declaration->field_count = FIRST_DECLARED_FIELD + json_array_size(fields);
    declaration->fields =
        must(talloc_zero_array(declaration, struct declared_field, declaration->field_count));
    declaration->fields[FIELD_OF_ID] = automatic("id", FIELD_ID);
    declaration->fields[FIELD_OF_CREATED] = automatic("created_at", FIELD_TIME);
    declaration->fields[FIELD_OF_UPDATED] = automatic("updated_at", FIELD_TIME);
    for (size_t i = 0; i < json_array_size(fields); i++) {
        struct declared_field *field = &declaration->fields[FIRST_DECLARED_FIELD + i];
        read_field(&(struct reading_field){declaration, json_array_get(fields, i), field});
        if (own != NULL)
            show_as_own(field, json_array_get(fields, i), own);
        else if (!field->retired)
            field->shown = field->name;
    }
    declaration_want_indexes(declaration);
    return declaration;
}

static bool is_text(const char *known, gem_value name)
{
    return known != NULL && name.type == GEM_STRING && strnlen(known, name.size + 1) == name.size &&
           memcmp(known, name.string, name.size) == 0;
}

const struct declared_field *field_shown_as(const struct declaration *declaration, gem_value name)
{
    for (size_t i = 0; i < declaration->field_count; i++) {
        if (is_text(declaration->fields[i].shown, name))
            return &declaration->fields[i];
    }
    return NULL;
}

const struct declared_field *field_in_slot(const struct declaration *declaration, gem_value slot)
{
    for (size_t i = 0; i < declaration->field_count; i++) {
        if (gem_equal(declaration->fields[i].slot, slot))
            return &declaration->fields[i];
    }
    return NULL;
}

const struct declared_field *field_named(const struct declaration *declaration, gem_value name)
{
    const struct declared_field *field = field_shown_as(declaration, name);
    char typed[64];
    int best = 0;

    if (field != NULL)
        return field;
    check_name(name, "a field's name");
    *(char *)mempcpy(typed, name.string,
                     utf8_valid_size(name.string, name.size < sizeof typed ? name.size : sizeof typed - 1)) =
        '\0';
    field = field_in_slot(declaration, name);

    const char *nearest = field != NULL ? field->shown : NULL;
    for (size_t i = 0; field == NULL && i < declaration->field_count; i++) {
        const char *shown = declaration->fields[i].shown;
        nearest = shown != NULL && spelling_nearer(typed, shown, &best) ? shown : nearest;
    }
    if (nearest != NULL)
        gem_raise(GEM_USAGE_ERROR, "%s has no field \"%s\": did you mean %s?", declaration->name, typed,
                  nearest);
    gem_raise(GEM_USAGE_ERROR, "%s has no field \"%s\"", declaration->name, typed);
}

static gem_value next_word(const char **at)
{
    const char *word = *at + strspn(*at, " \t\r\n");

    *at = word + strcspn(word, ", \t\r\n");
    return gem_string_sized(word, (size_t)(*at - word));
}

static bool is_word(gem_value word, const char *known)
{
    return word.size == strlen(known) && strncasecmp(word.string, known, word.size) == 0;
}

static const struct declared_field *field_declared_as(const struct declaration *declaration, gem_value name)
{
    for (size_t i = 0; i < declaration->field_count; i++) {
        if (is_text(declaration->fields[i].name, name))
            return &declaration->fields[i];
    }
    return field_named(declaration, name);
}

int terms_read(const struct declaration *declaration, const char *text, bool as_shown, struct term *terms)
{
    int count = 0;

    check_name(gem_string(text), "a list of fields");
    for (const char *at = text;; at++) {
        if (count == GEM_INDEX_PART_LIMIT)
            gem_raise(GEM_LIMIT_ERROR, "a list of fields may have %d", GEM_INDEX_PART_LIMIT);

        struct term *term = &terms[count++];
        const struct declared_field *field =
            (as_shown ? field_named : field_declared_as)(declaration, next_word(&at));
        *term = (struct term){field, field->nocase, false};
        for (gem_value word; (word = next_word(&at)).size > 0;) {
            term->descending |= is_word(word, "desc");
            term->nocase |= is_word(word, "nocase") && field->type != FIELD_ID;
            if (!is_word(word, "desc") && !is_word(word, "asc") && !is_word(word, "nocase"))
                gem_raise_hint(GEM_USAGE_ERROR, "write them like \"score desc, name nocase\"",
                               "only asc, desc or nocase can follow a field, and not \"%.*s\"",
                               (int)word.size, word.string);
        }
        if (field->type == FIELD_PASSWORD || field->type == FIELD_JSON || field->type == FIELD_FILE)
            gem_raise(GEM_USAGE_ERROR, "the field %s of %s is %s, which cannot be compared or sorted",
                      field_label(field), declaration->name,
                      field->type == FIELD_JSON   ? "JSON"
                      : field->type == FIELD_FILE ? "a file"
                                                  : "a password");
        if (*at == '\0')
            return count;
    }
}

void terms_write(struct buffer *text, const struct term *terms, int count)
{
    for (int i = 0; i < count; i++) {
        buffer_add_text(text, i > 0 ? ", " : "");
        buffer_add_text(text, field_label(terms[i].field));
        buffer_add_text(text, terms[i].nocase && !terms[i].field->nocase ? " nocase" : "");
        buffer_add_text(text, terms[i].descending ? " desc" : "");
    }
}
