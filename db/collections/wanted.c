/* Works out which indexes a declaration needs. Each is named for what it holds, so an unchanged one is kept.
 */
#include "db/collections/declaration.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/objects/postings.h"

/*
 * A query's ties go by id in the direction of its last field, and an index can be read both ways. So an index
 * is turned until its ids rise, as they do in every index without being a part of the key.
 */
static void let_ids_rise(struct wanted_index *index, const struct declared_field *id)
{
    int last = 0;

    while (last < index->term_count - 1 && index->terms[last].field != id)
        last++;

    bool turns = index->terms[last].descending;
    if (index->terms[last].field == id) {
        index->term_count = last;
        index->unique = false;
    }
    for (int i = 0; i < index->term_count; i++)
        index->terms[i].descending ^= turns;
}

static const char *spell_paths(TALLOC_CTX *owner, const struct wanted_index *index)
{
    char *paths = must(talloc_strdup(owner, ""));

    for (const struct term *term = index->terms; term < index->terms + index->term_count; term++) {
        paths =
            must(talloc_asprintf_append(paths, "%s%s%s%s%s", term > index->terms ? "," : "",
                                        term->field->slot.string, term->field->type == FIELD_LIST ? "[]" : "",
                                        term->nocase ? " nocase" : "", term->descending ? " desc" : ""));
    }
    return paths;
}

static void want(struct declaration *declaration, struct wanted_index index, const char *kind)
{
    struct buffer text = {.owner = declaration};

    terms_write(&text, index.terms, index.term_count);
    buffer_add_byte(&text, 0);
    index.text = (const char *)text.data;
    if (!index.of_words)
        let_ids_rise(&index, &declaration->fields[FIELD_OF_ID]);
    index.paths = spell_paths(declaration, &index);
    index.name = must(talloc_asprintf(declaration, WANTED_INDEX_PREFIX "%s%s", index.paths,
                                      index.unique ? "; unique" : kind));
    check_name(gem_string(index.name), "an index's list of fields");
    for (size_t i = 0; i < declaration->index_count; i++) {
        if (strcmp(declaration->indexes[i].name, index.name) == 0)
            return;
    }
    if (index.term_count == 0)
        return;
    for (int i = 0; i < index.term_count; i++)
        declaration->fields[index.terms[i].field - declaration->fields].indexed |= !index.of_words;
    declaration->indexes = must(
        talloc_realloc(declaration, declaration->indexes, struct wanted_index, declaration->index_count + 1));
    declaration->indexes[declaration->index_count++] = index;
}

static void want_listed(struct declaration *declaration, const json_t *json)
{
    struct wanted_index index = {.unique = json_flag(json, "unique")};
    int lists = 0;

    index.term_count = terms_read(declaration, json_text_or_empty(json, "fields"), false, index.terms);
    for (int i = 0; i < index.term_count; i++)
        lists += index.terms[i].field->type == FIELD_LIST;
    if (lists > (index.unique ? 0 : 1))
        gem_raise(GEM_USAGE_ERROR, "the index \"%s\" of %s %s", json_text(json, "fields"), declaration->name,
                  index.unique ? "has a list, so it cannot be unique" : "can have only one list");
    want(declaration, index, "");
}

static void want_search(struct declaration *declaration, const json_t *json)
{
    struct wanted_index index = {.of_words = true};

    index.term_count = terms_read(declaration, json_text_or_empty(json, "fields"), false, index.terms);
    for (struct term *term = index.terms; term < index.terms + index.term_count; term++) {
        if (!field_holds_text(term->field))
            gem_raise(GEM_USAGE_ERROR, "the field %s of %s holds no text to search", term->field->name,
                      declaration->name);
        term->nocase = term->descending = false;
    }
    want(declaration, index, postings_name_ending(declaration, json_text(json, "language")));
}

static bool leads_an_index(const struct declaration *declaration, const struct declared_field *field)
{
    for (size_t i = 0; i < declaration->index_count; i++) {
        if (declaration->indexes[i].terms[0].field == field)
            return true;
    }
    return false;
}

void declaration_want_indexes(struct declaration *declaration)
{
    const json_t *each;
    size_t at;

    json_array_foreach (json_object_get(declaration->json, "indexes"), at, each)
        want_listed(declaration, each);
    for (const struct declared_field *field = declaration->fields;
         field < declaration->fields + declaration->field_count; field++) {
        if (field->unique || (field->to != NULL && !field->retired && !leads_an_index(declaration, field)))
            want(declaration,
                 (struct wanted_index){
                     .terms = {{field, field->nocase, false}}, .term_count = 1, .unique = field->unique},
                 "");
    }
    if (json_object_get(declaration->json, "search") != NULL)
        want_search(declaration, json_object_get(declaration->json, "search"));
}
