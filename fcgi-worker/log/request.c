/*
 * Finds a request's secrets, and saves the rest of it. Apart from the passwords, it reads only what is fixed
 * before the handler runs: a signal may have interrupted the growth of a list, such as that of the cookies.
 */
#include "fcgi-worker/log/request.h"

#include <sodium.h>
#include <stdio.h>

#include "db/collections/own.h"
#include "db/log/redaction.h"
#include "fcgi-worker/http/cookie.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/http/url.h"

#define HEADER_PREFIX "HTTP_"
#define BASIC "Basic "

enum {
    SAVED_LIMIT = 100, /* headers, or members of one list */
    JSON_DEPTH = 8,
    NAME_SIZE = 128,
    BASIC_SIZE = 1024,
    SCANNED_LIMIT = 1 << 20 /* bytes of a body that was not decoded */
};

static bool is_secret(const char *name)
{
    return is_secret_name(name, strlen(name)) || own_has_password(name);
}

static enum sensitivity sensitivity_of(const char *name)
{
    return own_has_password(name) ? CARRIES_PASSWORD : sensitivity_of_name(name, strlen(name));
}

static size_t count_fields(const struct buffer *fields)
{
    return fields->size / sizeof(struct field);
}

static const struct field *field_at(const struct buffer *fields, size_t index)
{
    return (const struct field *)fields->data + index;
}

static void add_secret_fields(const struct buffer *fields, struct secrets *secrets)
{
    for (size_t i = 0; i < count_fields(fields); i++) {
        const struct field *field = field_at(fields, i);
        if (is_secret(field->name))
            secrets_add(secrets, field->value, strlen(field->value));
        secrets_add_credential(secrets, sensitivity_of(field->name), slice_of_text(field->value));
    }
}

/* Of a query or a form, as it was sent. */
static void add_raw_values(struct slice list, struct secrets *secrets)
{
    struct slice pair;
    struct slice name;

    while (list.size > 0) {
        slice_split(&list, '&', &pair);
        if (slice_split(&pair, '=', &name) && is_secret_name((const char *)name.data, name.size))
            secrets_add(secrets, pair.data, pair.size);
    }
}

static bool ends_name(uint8_t byte)
{
    return byte <= ' ' || strchr("\"'=:<>&,{}", byte) != NULL;
}

/*
 * A handler may decode for itself what gempool did not, such as XML or faulty JSON. So this looks for
 * anything like name=value, "name": "value" or <name>value.
 */
static void scan_undecoded(struct slice text, struct secrets *secrets)
{
    const uint8_t *end = text.data + (text.size < SCANNED_LIMIT ? text.size : SCANNED_LIMIT);

    for (const uint8_t *at = text.data; at < end;) {
        const uint8_t *name = at;
        while (at < end && !ends_name(*at))
            at++;

        size_t size = (size_t)(at - name);
        bool assigned = false;
        for (; at < end && ends_name(*at) && *at != '<' && *at != '&'; at++)
            assigned |= *at == '=' || *at == ':' || *at == '>' || *at == '\n';
        if (size == 0 && at == name)
            at++;
        if (!assigned || size > NAME_SIZE || !is_secret_name((const char *)name, size))
            continue;

        struct slice value = {at, 0};
        while (at + value.size < end && at[value.size] >= ' ' && strchr("\"<&", at[value.size]) == NULL)
            value.size++;
        secrets_add(secrets, value.data, value.size);
        secrets_add_credential(secrets, sensitivity_of_name((const char *)name, size), value);
        at += value.size;
    }
}

/* A handler that checks HTTP's Basic credentials has them decoded. */
static void add_basic_password(struct slice encoded, struct secrets *secrets)
{
    uint8_t decoded[BASIC_SIZE];
    size_t size = 0;
    size_t count = secrets->count;
    struct slice user;

    if (sodium_base642bin(decoded, sizeof decoded, (const char *)encoded.data, encoded.size, " ", &size, NULL,
                          sodium_base64_VARIANT_ORIGINAL) != 0)
        size = 0;

    /* Some services take a key as the name, with no password. */
    struct slice password = {decoded, size};
    if (!slice_split(&password, ':', &user) || password.size == 0)
        password = user;
    secrets_add_copy(secrets, password.data, password.size);
    secrets_add_credential(secrets, CARRIES_PASSWORD,
                           secrets->count > count ? secrets->items[count] : encoded);
}

/* Each value as it was sent, and as gem_cookie gives it. */
static void add_cookies(struct slice list, struct secrets *secrets)
{
    char decoded[GEM_COOKIE_LIMIT];
    struct slice value;
    struct slice name;

    while (cookie_take(&list, &name, &value)) {
        secrets_add(secrets, value.data, value.size);

        char *end = decoded;
        if (value.size <= sizeof decoded && percent_decode(value, '+', &end) == NULL &&
            (size_t)(end - decoded) < value.size)
            secrets_add_copy(secrets, decoded, (size_t)(end - decoded));
    }
}

/* The name is that of the nearest member around the value that is named as a secret, or NULL. */
static void add_secret_members(json_t *value, const char *secret_name, int depth, struct secrets *secrets)
{
    const char *name;
    size_t index;
    size_t count = secrets->count;
    json_t *member;
    char digits[24];

    if (secret_name != NULL && json_is_integer(value))
        secrets_add_copy(secrets, digits,
                         (size_t)snprintf(digits, sizeof digits, "%lld", json_integer_value(value)));
    if (secret_name != NULL && json_is_string(value))
        secrets_add(secrets, json_string_value(value), json_string_length(value));
    if (secret_name != NULL)
        secrets_add_credential(secrets, sensitivity_of(secret_name),
                               secrets->count > count ? secrets->items[count] : (struct slice){0});
    if (depth == JSON_DEPTH) {
        /* A password may lie deeper than this looks. */
        if (json_object_size(value) > 0 || json_array_size(value) > 0)
            secrets_add_credential(secrets, CARRIES_CREDENTIAL, (struct slice){0});
        return;
    }
    json_object_foreach (value, name, member) {
        add_secret_members(member, is_secret(name) ? name : secret_name, depth + 1, secrets);
    }
    json_array_foreach (value, index, member) {
        add_secret_members(member, secret_name, depth + 1, secrets);
    }
}

static void add_secret_header(const char *variable, struct secrets *secrets)
{
    struct slice value = slice_of_text(variable + strlen(HEADER_PREFIX));
    struct slice name;
    struct slice front;

    slice_split(&value, '=', &name);
    if (!is_secret_name((const char *)name.data, name.size)) {
        /* A Referer, say, with a token in its query. */
        if (slice_split(&value, '?', &front))
            add_raw_values(value, secrets);
        return;
    }
    secrets_add(secrets, value.data, value.size);
    if (strncasecmp((const char *)value.data, BASIC, strlen(BASIC)) == 0)
        add_basic_password((struct slice){value.data + strlen(BASIC), value.size - strlen(BASIC)}, secrets);
    else
        secrets_add_credential(secrets, sensitivity_of_name((const char *)name.data, name.size), value);
    if (strncmp(variable, "HTTP_COOKIE=", strlen("HTTP_COOKIE=")) == 0)
        add_cookies(value, secrets);
    else if (slice_split(&value, ' ', &front))
        secrets_add(secrets, value.data, value.size);
}

static bool is_header(const char *variable)
{
    return strncmp(variable, HEADER_PREFIX, strlen(HEADER_PREFIX)) == 0;
}

static void add_public(const char *name, const char *value, struct secrets *secrets)
{
    secrets_add_public(secrets, name);
    if (value != NULL && !is_secret(name) && !resembles_credential(secrets, slice_of_text(value)))
        secrets_add_public(secrets, value);
}

static void add_public_fields(const struct buffer *fields, struct secrets *secrets)
{
    for (size_t i = 0; i < count_fields(fields) && i < SAVED_LIMIT; i++)
        add_public(field_at(fields, i)->name, field_at(fields, i)->value, secrets);
}

/* What request_save shows anyway may also stand in a message or a variable. */
static void add_public_parts(const gem_request *request, struct secrets *secrets)
{
    const char *name;
    json_t *member;
    size_t count = 0;

    add_public("", request->method, secrets);
    add_public("", request_has_secret_path(request) ? NULL : request->path, secrets);
    add_public_fields(&request->query, secrets);
    add_public_fields(&request->fields, secrets);
    json_object_foreach (request->json, name, member) {
        if (count++ == SAVED_LIMIT)
            break;
        add_public(name, json_string_value(member), secrets);
    }
}

static void add_noted_passwords(const gem_request *request, struct secrets *secrets)
{
    for (size_t i = 0; i <= GEM_PASSWORDS_PER_REQUEST && request->passwords[i] != NULL; i++) {
        struct slice password = slice_of_text(request->passwords[i]);
        secrets_add(secrets, password.data, password.size);
        secrets_add_credential(secrets, CARRIES_PASSWORD, password);
    }
}

void request_add_secrets(const gem_request *request, struct secrets *secrets)
{
    const char *uri = request_variable(request, "REQUEST_URI");
    const char *query = uri != NULL ? strchr(uri, '?') : NULL;

    /* Credentials first: a large body may have more secrets than can be listed. */
    add_noted_passwords(request, secrets);
    for (char *const *variable = request->variables; *variable != NULL; variable++) {
        if (is_header(*variable))
            add_secret_header(*variable, secrets);
    }
    add_secret_fields(&request->query, secrets);
    add_secret_fields(&request->fields, secrets);
    add_secret_members(request->json, NULL, 0, secrets);
    if (query != NULL)
        add_raw_values(slice_of_text(query + 1), secrets);
    if (request->json == NULL && !request->body_ignored)
        add_raw_values(request->body, secrets);
    if (query != NULL && request->bad_query.message != NULL)
        scan_undecoded(slice_of_text(query + 1), secrets);
    if (request->json == NULL && (request->body_ignored || request->bad_body.message != NULL))
        scan_undecoded(request->body, secrets);
    /* Nobody can tell what the fields of a faulty body are, so one of them may be a password. */
    if (request->bad_body.message != NULL)
        secrets_add_credential(secrets, CARRIES_PASSWORD, (struct slice){0});
    if (secrets->sensitivity != CARRIES_NO_CREDENTIAL)
        add_public_parts(request, secrets);
}

bool request_has_secret_path(const gem_request *request)
{
    for (size_t i = 0; i < request->path_fields / sizeof(struct field); i++) {
        const char *name = field_at(&request->fields, i)->name;
        if (is_secret_name(name, strlen(name)))
            return true;
    }
    return false;
}

static void save_text(struct draft *draft, const char *key, const char *text)
{
    if (text != NULL)
        draft_request_text(draft, key, text);
}

/* A name that is repeated keeps its first value, as gem_param does. */
static void save_fields(struct draft *draft, const char *key, const struct buffer *fields)
{
    if (fields->size == 0)
        return;
    draft_open(draft, key, '{');
    for (size_t i = 0; i < count_fields(fields) && i < SAVED_LIMIT; i++) {
        const struct field *field = field_at(fields, i);
        if (fields_find(fields, field->name) == field->value)
            save_text(draft, field->name, field->value);
    }
    draft->cut |= count_fields(fields) > SAVED_LIMIT;
    draft_close(draft);
}

static bool is_secret_number(const struct secrets *secrets, json_int_t number)
{
    char digits[24];
    size_t size = (size_t)snprintf(digits, sizeof digits, "%lld", number);

    for (size_t i = 0; i < secrets->credential_count; i++) {
        if (secrets->credentials[i].size == size && memcmp(secrets->credentials[i].data, digits, size) == 0)
            return true;
    }
    return false;
}

static void save_json(struct draft *draft, const char *key, json_t *value, int depth)
{
    const char *name;
    json_t *member;
    size_t count = 0;

    if ((key != NULL && is_secret(key)) ||
        (json_is_integer(value) && is_secret_number(&draft->secrets, json_integer_value(value)))) {
        draft_text(draft, key, MASK);
    } else if (json_is_string(value)) {
        save_text(draft, key, json_string_value(value));
    } else if (json_is_integer(value)) {
        draft_number(draft, key, json_integer_value(value));
    } else if (json_is_real(value)) {
        draft_double(draft, key, json_real_value(value));
    } else if (!json_is_object(value) && !json_is_array(value)) {
        draft_literal(draft, key, json_is_null(value) ? "null" : json_is_true(value) ? "true" : "false");
    } else {
        size_t limit = depth < JSON_DEPTH ? SAVED_LIMIT : 0;
        draft_open(draft, key, json_is_object(value) ? '{' : '[');
        json_object_foreach (value, name, member) {
            if (count++ < limit)
                save_json(draft, name, member, depth + 1);
        }
        for (size_t i = 0; i < json_array_size(value) && i < limit; i++)
            save_json(draft, NULL, json_array_get(value, i), depth + 1);
        draft->cut |= count + json_array_size(value) > limit;
        draft_close(draft);
    }
}

static void save_headers(const gem_request *request, struct draft *draft)
{
    char name[NAME_SIZE];
    size_t count = 0;

    draft_open(draft, "headers", '{');
    for (char *const *variable = request->variables; *variable != NULL && count < SAVED_LIMIT; variable++) {
        if (!is_header(*variable))
            continue;

        const char *at = *variable + strlen(HEADER_PREFIX);
        size_t size = 0;
        for (; *at != '=' && *at != '\0' && size < sizeof name - 1; at++)
            name[size++] = (char)(*at == '_' ? '-' : *at >= 'A' && *at <= 'Z' ? *at + ' ' : *at);
        name[size] = '\0';
        if (at[0] == '=' && at[1] != '\0') {
            save_text(draft, name, at + 1);
            count++;
        }
    }
    draft_close(draft);
}

void request_save(const gem_request *request, struct draft *draft)
{
    draft_open(draft, "request", '{');
    save_text(draft, "method", request->method);
    save_text(draft, "path", request->path);
    save_text(draft, "address", request_variable(request, "REMOTE_ADDR"));
    save_text(draft, "id", request_variable(request, "REQUEST_ID"));
    draft_number(draft, "body_size", (int64_t)request->body.size);
    save_fields(draft, "fields", &request->fields);
    save_fields(draft, "query", &request->query);
    save_headers(request, draft);
    if (request->json != NULL)
        save_json(draft, "json", request->json, 0);
    draft_close(draft);
}
