/* Finds a request's parameters and converts them, refusing the request when that cannot be done. */
#include <errno.h>
#include <gempool/object.h>
#include <math.h>
#include <stdlib.h>
#include <strings.h>

#include "db/core/log.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/http/request.h"

/* At most one of these is set. */
struct param {
    const char *text;
    json_t *json;
};

static struct param find(const gem_request *request, const char *name)
{
    if (name == NULL)
        gem_raise(GEM_USAGE_ERROR, "a parameter's name cannot be NULL");

    const char *text = fields_find(&request->fields, name);
    if (text != NULL)
        return (struct param){.text = text};

    json_t *member = request->json != NULL ? json_object_get(request->json, name) : NULL;
    if (member != NULL && !json_is_null(member))
        return (struct param){.json = member};
    return (struct param){.text = fields_find(&request->query, name)};
}

bool gem_has_param(gem_request *request, const char *name)
{
    struct param param = find(request, name);

    return param.text != NULL || param.json != NULL;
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

static bool is_blank(const gem_request *request, const char *name)
{
    struct param param = find(request, name);
    const char *text = json_is_string(param.json) ? json_string_value(param.json) : param.text;

    return text != NULL ? *text == '\0' : param.json == NULL;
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

static gem_value convert(gem_request *request, json_t *json, int depth);

static gem_object *convert_collection(gem_request *request, json_t *json, int depth)
{
    if (depth == NESTING_LIMIT)
        gem_refuse(request, 400, "the JSON body is nested more than %d deep", NESTING_LIMIT);
    if (json_is_array(json)) {
        gem_object *array = gem_new_array();
        for (size_t i = 0; i < json_array_size(json); i++)
            gem_add_value(array, convert(request, json_array_get(json, i), depth + 1));
        return array;
    }

    gem_object *dict = gem_new_dict();
    for (void *each = json_object_iter(json); each != NULL; each = json_object_iter_next(json, each)) {
        const char *key = json_object_iter_key(each);
        if (strlen(key) > GEM_KEY_LIMIT)
            gem_refuse(request, 400, "a key in the JSON body is longer than %d bytes", GEM_KEY_LIMIT);
        gem_set_at(dict, gem_string(key), convert(request, json_object_iter_value(each), depth + 1));
    }
    return dict;
}

static gem_value convert(gem_request *request, json_t *json, int depth)
{
    if (json_is_string(json))
        return gem_string_sized(json_string_value(json), json_string_length(json));
    if (json_is_integer(json))
        return gem_int(json_integer_value(json));
    if (json_is_real(json))
        return gem_double(json_real_value(json));
    if (json_is_boolean(json))
        return gem_bool(json_is_true(json));
    return json_is_null(json) ? gem_nil() : gem_reference(convert_collection(request, json, depth));
}

gem_value gem_param_value(gem_request *request, const char *name)
{
    struct param param = find(request, name);

    return param.json != NULL ? convert(request, param.json, 0) : gem_string(param.text);
}

gem_value gem_request_json(gem_request *request)
{
    if (request->json == NULL)
        gem_refuse(request, 400, "the request needs a JSON body, with Content-Type: " TYPE_JSON);
    return convert(request, request->json, 0);
}
