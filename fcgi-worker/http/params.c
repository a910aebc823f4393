/* Finds a request's parameters and converts them, refusing the request when that cannot be done. */
#include <errno.h>
#include <gempool/object.h>
#include <math.h>
#include <stdlib.h>
#include <strings.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/table.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/http/multipart.h"
#include "fcgi-worker/http/request.h"

/* At most one of the first three is set. */
struct param {
    const char *text;
    json_t *json;
    const struct upload *upload;
    bool in_query;
};

static const struct upload *upload_at(const gem_request *request, size_t index)
{
    const struct upload *uploads = (const struct upload *)request->uploads.data;

    return index < request->uploads.size / sizeof *uploads ? &uploads[index] : NULL;
}

static void require_decoded(gem_request *request, struct undecoded source)
{
    if (source.message != NULL)
        gem_refuse(request, source.status, "%s", source.message);
}

static const char *checked_text(gem_request *request, const char *name, const char *text)
{
    if (text == value_not_text)
        gem_refuse(request, 400, "the parameter \"%s\" is not text: it has a NUL, or is binary data", name);
    return text;
}

static struct buffer path_fields(const gem_request *request)
{
    return (struct buffer){.data = request->fields.data, .size = request->path_fields};
}

static struct param find_in_body(gem_request *request, const char *name)
{
    const char *text = fields_find(&request->fields, name);
    if (text != NULL)
        return (struct param){.text = checked_text(request, name, text)};

    const struct upload *upload;
    for (size_t i = 0; (upload = upload_at(request, i)) != NULL; i++) {
        if (strcmp(upload->field, name) == 0)
            return (struct param){.upload = upload};
    }

    json_t *member = request->json != NULL ? json_object_get(request->json, name) : NULL;
    return (struct param){.json = json_is_null(member) ? NULL : member};
}

static bool is_present(struct param param)
{
    return param.text != NULL || param.json != NULL || param.upload != NULL;
}

static struct param find(gem_request *request, const char *name)
{
    if (name == NULL)
        gem_raise(GEM_USAGE_ERROR, "a parameter's name cannot be NULL");

    struct buffer of_path = path_fields(request);
    struct param param = {.text = fields_find(&of_path, name)};

    /* Refuse a path that is not UTF-8: once repaired, two different paths could give the same parameter. */
    if (param.text != NULL && request->path_repaired && strstr(param.text, REPLACEMENT_CHARACTER) != NULL)
        gem_refuse(request, 400, "the parameter \"%s\" in the path is not valid UTF-8", name);
    if (param.text == NULL && request->bad_body.message == NULL)
        param = find_in_body(request, name);
    if (is_present(param))
        return param;

    /* Only the query must be sound here. A webhook may read a token from it, and its body as raw bytes. */
    require_decoded(request, request->bad_query);
    const char *text = fields_find(&request->query, name);
    if (text == NULL)
        require_decoded(request, request->bad_body);
    return (struct param){.text = checked_text(request, name, text), .in_query = true};
}

bool gem_has_param(gem_request *request, const char *name)
{
    return is_present(find(request, name));
}

static _Noreturn void refuse_type(gem_request *request, const char *name, const char *wanted)
{
    gem_refuse(request, 400, "the parameter \"%s\" must be %s", name, wanted);
}

static const char *number_text(gem_request *request, const char *name, const json_t *number)
{
    const char *text = fields_find(&request->texts, name);
    char space[NUMBER_TEXT_SIZE];

    if (text == NULL) {
        text = must(talloc_strdup(request, json_is_integer(number)
                                               ? integer_text(json_integer_value(number), space)
                                               : double_text(json_real_value(number), space)));
        fields_add(&request->texts, must(talloc_strdup(request, name)), text);
    }
    return text;
}

/* The text, or NULL. wanted is what to say that it should have been, if it is an array or an object. */
static const char *text_of(gem_request *request, const char *name, const char *wanted)
{
    struct param param = find(request, name);

    if (param.upload != NULL)
        gem_refuse(request, 400, "the parameter \"%s\" must be %s, not a file", name, wanted);
    if (param.json == NULL)
        return param.text;
    if (json_is_string(param.json))
        return json_string_value(param.json);
    if (json_is_boolean(param.json))
        return json_is_true(param.json) ? "true" : "false";
    if (json_is_number(param.json))
        return number_text(request, name, param.json);
    refuse_type(request, name, wanted);
}

static const char *required_text(gem_request *request, const char *name, const char *wanted)
{
    const char *text = text_of(request, name, wanted);

    if (text == NULL)
        gem_refuse(
            request, 400, "the parameter \"%s\" is missing%s", name,
            request->body_ignored
                ? ": a body gives parameters only if it is a form or a JSON object, and Content-Type says so"
                : "");
    return text;
}

static bool is_blank(gem_request *request, const char *name)
{
    struct param param = find(request, name);
    const char *text = json_is_string(param.json) ? json_string_value(param.json) : param.text;

    return text != NULL ? *text == '\0' : param.json == NULL && param.upload == NULL;
}

const char *gem_param(gem_request *request, const char *name)
{
    return text_of(request, name, "a string");
}

const char *gem_param_string(gem_request *request, const char *name)
{
    return required_text(request, name, "a string");
}

int64_t gem_param_int(gem_request *request, const char *name)
{
    const char *text = required_text(request, name, "an integer");
    const char *digits = text + (*text == '-' || *text == '+');
    char *end;

    errno = 0;
    int64_t integer = strtoll(text, &end, 10);
    if (*digits < '0' || *digits > '9' || *end != '\0')
        refuse_type(request, name, "an integer");
    if (errno == ERANGE)
        refuse_type(request, name, "an integer that fits in 64 bits");
    return integer;
}

double gem_param_double(gem_request *request, const char *name)
{
    const char *text = required_text(request, name, "a number");
    char *end;
    double real = double_parse(text, &end);

    /* strtod alone would take spaces, hexadecimal, "nan" and "inf". */
    if (end == text || *end != '\0' || text[strspn(text, "0123456789+-.eE")] != '\0' || !isfinite(real))
        refuse_type(request, name, "a number");
    return real;
}

bool gem_param_bool(gem_request *request, const char *name)
{
    static const char *const words[] = {"false", "true", "0", "1", "off", "on", "no", "yes"};
    const char *text = required_text(request, name, "true or false");

    for (size_t i = 0; i < sizeof words / sizeof words[0]; i++) {
        if (strcasecmp(text, words[i]) == 0)
            return i % 2 == 1;
    }
    refuse_type(request, name, "true or false");
}

const char *gem_param_string_or(gem_request *request, const char *name, const char *otherwise)
{
    const char *text = gem_param(request, name);

    return text != NULL ? text : otherwise;
}

int64_t gem_param_int_or(gem_request *request, const char *name, int64_t otherwise)
{
    return is_blank(request, name) ? otherwise : gem_param_int(request, name);
}

double gem_param_double_or(gem_request *request, const char *name, double otherwise)
{
    return is_blank(request, name) ? otherwise : gem_param_double(request, name);
}

bool gem_param_bool_or(gem_request *request, const char *name, bool otherwise)
{
    return is_blank(request, name) ? otherwise : gem_param_bool(request, name);
}

static gem_value convert(gem_request *request, json_t *json);

static gem_object *convert_collection(gem_request *request, json_t *json)
{
    if (json_is_array(json)) {
        gem_object *array = object_new(GEM_ARRAY | TRAIT_TABLE | TRAIT_LIST | TRAIT_PART, NULL);
        for (size_t i = 0; i < json_array_size(json); i++)
            gem_add_with(array, convert(request, json_array_get(json, i)));
        return array;
    }

    gem_object *dict = object_new(GEM_DICT | TRAIT_TABLE | TRAIT_PART, NULL);
    for (void *each = json_object_iter(json); each != NULL; each = json_object_iter_next(json, each)) {
        const char *key = json_object_iter_key(each);
        if (strlen(key) > GEM_KEY_LIMIT)
            gem_refuse(request, 400, "a key in the JSON body is longer than %d bytes", GEM_KEY_LIMIT);
        gem_set_with(dict, gem_string(key), convert(request, json_object_iter_value(each)));
    }
    return dict;
}

static gem_value convert(gem_request *request, json_t *json)
{
    if (json_is_string(json))
        return gem_string_sized(json_string_value(json), json_string_length(json));
    if (json_is_integer(json))
        return gem_int(json_integer_value(json));
    if (json_is_real(json))
        return gem_double(json_real_value(json));
    if (json_is_boolean(json))
        return gem_bool(json_is_true(json));
    return json_is_null(json) ? JSON_NULL_VALUE : gem_reference(convert_collection(request, json));
}

static gem_object *convert_upload(const gem_request *request, const struct upload *upload)
{
    gem_object *object = gem_new_object("Upload");

    gem_set(object, "name", upload->name);
    gem_set(object, "type", upload->type);
    gem_set(object, "size", upload->size);
    gem_set(object, "bytes", gem_bytes(request->body.data + upload->offset, upload->size));
    return object;
}

gem_object *gem_param_upload(gem_request *request, const char *name)
{
    struct param param = find(request, name);

    if (param.text != NULL || param.json != NULL)
        refuse_type(request, name, "a file, in a form with enctype=\"multipart/form-data\"");
    if (param.upload == NULL)
        gem_refuse(request, 400, "the file \"%s\" is missing", name);
    return convert_upload(request, param.upload);
}

static void add_fields(gem_request *request, gem_object *array, const struct buffer *fields, const char *name)
{
    const struct field *list = (const struct field *)fields->data;

    for (size_t i = 0; i < fields->size / sizeof *list; i++) {
        if (strcmp(list[i].name, name) == 0)
            gem_add(array, checked_text(request, name, list[i].value));
    }
}

gem_object *gem_param_array(gem_request *request, const char *name)
{
    struct param param = find(request, name);
    struct buffer of_path = path_fields(request);
    const struct upload *upload;

    if (json_is_array(param.json))
        return convert_collection(request, param.json);

    gem_object *array = gem_new_array();
    if (param.json != NULL) {
        gem_add(array, convert(request, param.json));
    } else if (param.in_query || fields_find(&of_path, name) != NULL) {
        add_fields(request, array, param.in_query ? &request->query : &of_path, name);
    } else {
        add_fields(request, array, &request->fields, name);
        for (size_t i = 0; (upload = upload_at(request, i)) != NULL; i++) {
            if (strcmp(upload->field, name) == 0)
                gem_add(array, convert_upload(request, upload));
        }
    }
    return array;
}

static void add_name(gem_request *request, gem_object *names, gem_object *seen, const char *name)
{
    if (strlen(name) > GEM_KEY_LIMIT)
        gem_refuse(request, 400, "a parameter's name is longer than %d bytes", GEM_KEY_LIMIT);
    if (!gem_has(seen, name)) {
        gem_set(seen, name, gem_nil());
        gem_add(names, name);
    }
}

static void add_names(gem_request *request, gem_object *names, gem_object *seen, const struct buffer *fields)
{
    const struct field *list = (const struct field *)fields->data;

    for (size_t i = 0; i < fields->size / sizeof *list; i++)
        add_name(request, names, seen, list[i].name);
}

gem_object *gem_param_names(gem_request *request)
{
    gem_object *names = gem_new_array();
    gem_object *seen = gem_new_dict();
    const struct upload *upload;
    const char *key;
    json_t *member;

    require_decoded(request, request->bad_body);
    require_decoded(request, request->bad_query);
    add_names(request, names, seen, &request->fields);
    for (size_t i = 0; (upload = upload_at(request, i)) != NULL; i++)
        add_name(request, names, seen, upload->field);
    json_object_foreach (request->json, key, member) {
        if (!json_is_null(member))
            add_name(request, names, seen, key);
    }
    add_names(request, names, seen, &request->query);
    return names;
}

gem_value gem_param_value(gem_request *request, const char *name)
{
    struct param param = find(request, name);

    if (param.upload != NULL)
        return gem_reference(convert_upload(request, param.upload));
    return param.json != NULL ? convert(request, param.json) : gem_string(param.text);
}

gem_value gem_request_json(gem_request *request)
{
    require_decoded(request, request->bad_body);
    if (request->json == NULL)
        gem_refuse(request, 400, "the request needs a JSON body, with Content-Type: " TYPE_JSON);
    return convert(request, request->json);
}
