/* Takes the fields that a handler lists from its request, and tells the client what was wrong with them. */
#include "fcgi-worker/http/forms.h"

#include <gempool/cursor.h>
#include <gempool/memory.h>

#include "db/collections/problems.h"
#include "db/collections/records.h"
#include "db/core/exception.h"
#include "db/core/value.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/http/request.h"

static bool is_empty_text(gem_value value)
{
    return value.type == GEM_STRING && value.size == 0;
}

/* A form sends an empty value to say that a list has none. */
static gem_value list_in_form(gem_request *request, const char *name)
{
    gem_object *list = gem_new_array();

    for (gem_cursor *each = gem_scan(gem_param_array(request, name)); gem_next(each);) {
        if (!is_empty_text(gem_cursor_value(each)))
            gem_add_with(list, gem_cursor_value(each));
    }
    return gem_reference(list);
}

static gem_value value_in_request(gem_request *request, const struct declared_field *field)
{
    const json_t *member = json_object_get(request->json, field->shown);
    gem_value value = gem_param_value(request, field->shown);

    if (value.type == GEM_NIL && json_is_null(member))
        return JSON_NULL_VALUE;
    /* A browser sends nothing for a box that is not ticked. */
    if (value.type == GEM_NIL)
        return request->is_form && field->type == FIELD_BOOLEAN ? gem_bool(false) : value;
    if (member == NULL && field->type == FIELD_LIST)
        return list_in_form(request, field->shown);
    /* A form may have a hidden "0" before a box of the same name. */
    if (member == NULL && field->type == FIELD_BOOLEAN)
        return gem_pop(gem_param_array(request, field->shown));
    return value;
}

bool form_field(gem_request *request, const char *collection, bool updates, gem_field *field)
{
    const struct declared_field *declared = field_named(
        collection_open(transaction_for_reading(), collection).declaration, gem_string(field->name));

    field->convert = true;
    if (request != NULL)
        field->value = value_in_request(request, declared);
    /* A form cannot show a password or a file, so one that is left empty stays as it is. */
    if (updates && (declared->type == FIELD_PASSWORD || declared->type == FIELD_FILE) &&
        is_empty_text(field->value))
        return false;
    return field->value.type != GEM_NIL || value_is_json_null(field->value);
}

bool form_has(gem_request *request, const char *name, gem_value value)
{
    const char *text = value.type == GEM_STRING ? fields_find(&request->fields, name) : NULL;

    if (value.type == GEM_STRING && text == NULL)
        text = fields_find(&request->query, name);
    return text != NULL && text != value_not_text && gem_equal(value, gem_string(text));
}

static bool is_among(const gem_field *fields, const char *name)
{
    while (fields != NULL && fields->name != NULL && strcmp(fields->name, name) != 0)
        fields++;
    return fields != NULL && fields->name != NULL;
}

static const gem_field *gather(gem_request *request, const char *collection, bool updates,
                               const char *const *names, const gem_field *more)
{
    size_t room = 1;
    size_t count = 0;

    require(request, "the request");
    require(names, "the list of fields that the request may set");
    for (const char *const *name = names; *name != NULL; name++)
        room++;
    for (const gem_field *each = more; each != NULL && each->name != NULL; each++)
        room++;

    gem_field *fields = gem_alloc(room * sizeof *fields);
    for (; *names != NULL; names++) {
        fields[count] = (gem_field){.name = *names};
        count += !is_among(more, *names) && form_field(request, collection, updates, &fields[count]);
    }
    while (more != NULL && more->name != NULL)
        fields[count++] = *more++;
    fields[count] = (gem_field){0};
    return fields;
}

gem_object *gem_create_from_with(gem_request *request, const char *collection, const char *const *names,
                                 const gem_field *more)
{
    return gem_create_with(collection, gather(request, collection, false, names, more));
}

void gem_update_from_with(gem_request *request, gem_object *record, const char *const *names,
                          const gem_field *more)
{
    const char *collection = gem_collection_of(record);

    /* For an object that is no record, the update says so. */
    gem_update_with(record, collection != NULL ? gather(request, collection, true, names, more) : more);
}

int status_of_refusal(const gem_exception *exception)
{
    if (gem_exception_is(exception, GEM_VALIDATION_ERROR))
        return 422;
    return gem_exception_is(exception, GEM_STILL_REFERENCED) ? 409 : 0;
}

/* A long message has been cut, perhaps by a few more bytes than its room asks. */
bool exception_has_fields(const gem_exception *exception)
{
    struct transaction *transaction = transaction_if_any();

    return gem_exception_is(exception, GEM_VALIDATION_ERROR) && transaction != NULL &&
           problems_any(transaction) &&
           strncmp(problems_text(transaction), exception->message, sizeof exception->message - 8) == 0;
}

void request_fail_for(gem_request *request, const gem_exception *exception)
{
    struct buffer *body = &request->response.body;
    bool has_fields = exception_has_fields(exception);
    const char *problem;
    const char *field;

    request_fail(request, status_of_refusal(exception), exception->message);
    if (!gem_exception_is(exception, GEM_VALIDATION_ERROR))
        return;
    body->size -= strlen("}");
    buffer_add_text(body, ",\"fields\":{");
    for (size_t i = 0; has_fields && (field = gem_invalid_field(i, &problem)) != NULL; i++) {
        buffer_add_text(body, i > 0 ? "," : "");
        json_add_text(body, field);
        buffer_add_byte(body, ':');
        json_add_text(body, problem);
    }
    buffer_add_text(body, "}}");
}
