/*
 * Makes one key from all of a login's fields, since any single field, such as a button's, may be the same for
 * every user.
 */
#include "fcgi-worker/passwords/account_names.h"

#include <gempool/crypto.h>
#include <gempool/memory.h>
#include <strings.h>

#include "db/log/secrets.h"
#include "fcgi-worker/http/crypto.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/passwords/rates.h"

enum {
    TEXT_LIMIT = 320, /* the longest mail address */
    JSON_DEPTH = 3
};

struct search {
    gem_request *request;
    const char *password;
    uint64_t within;
    bool takes_any;
    uint64_t sum; /* of the keys of the fields so far */
};

static bool names_an_account(const char *field)
{
    static const char *const parts[] = {"user",  "name",  "login",  "mail", "account",
                                        "phone", "ident", "handle", NULL};

    for (const char *const *each = parts; *each != NULL; each++) {
        if (strcasestr(field, *each) != NULL)
            return true;
    }
    return strcasecmp(field, "id") == 0;
}

static void consider(struct search *search, const char *field, const char *value)
{
    struct slice text = slice_trim(slice_of_text(value));

    if (text.size == 0 || gem_secrets_equal(value, search->password) ||
        is_secret_name(field, strlen(field)) || !(search->takes_any || names_an_account(field)))
        return;

    char *name = gem_format("%.*s=%.*s", TEXT_LIMIT, field,
                            text.size < TEXT_LIMIT ? (int)text.size : TEXT_LIMIT, (const char *)text.data);
    for (char *at = name; *at != '\0'; at++)
        *at = (char)(*at >= 'A' && *at <= 'Z' ? *at - 'A' + 'a' : *at);
    search->sum += rate_key(search->within, slice_of_text(name));
}

static void consider_fields(struct search *search, const struct buffer *fields)
{
    const struct field *list = (const struct field *)fields->data;

    for (size_t i = 0; i < fields->size / sizeof *list; i++)
        consider(search, list[i].name, list[i].value);
}

static void consider_members(struct search *search, json_t *object, int depth)
{
    char digits[NUMBER_TEXT_SIZE];
    const char *key;
    json_t *member;

    json_object_foreach (object, key, member) {
        if (json_is_string(member))
            consider(search, key, json_string_value(member));
        else if (json_is_integer(member))
            consider(search, key, integer_text(json_integer_value(member), digits));
        else if (depth < JSON_DEPTH)
            consider_members(search, member, depth + 1);
    }
}

static void consider_basic_user(struct search *search)
{
    const char *header = request_header(search->request, "Authorization");

    if (header == NULL || strncasecmp(header, "Basic ", strlen("Basic ")) != 0)
        return;

    const char *encoded = header + strlen("Basic ");
    size_t size = strlen(encoded);
    char *pair = memset(gem_alloc(size + 1), 0, size + 1);
    /* Padding is ignored, since not every decoder insists on it. */
    if (sodium_base642bin((uint8_t *)pair, size, encoded, size, " =", NULL, NULL,
                          sodium_base64_VARIANT_ORIGINAL_NO_PADDING) == 0) {
        pair[strcspn(pair, ":")] = '\0';
        consider(search, "user", pair);
    }
}

static void consider_parameters(struct search *search)
{
    consider_fields(search, &search->request->fields);
    consider_members(search, search->request->json, 1);
    consider_fields(search, &search->request->query);
}

uint64_t account_names_key(uint64_t within, gem_request *request, const char *password)
{
    struct search search = {.request = request, .password = password, .within = within};

    consider_basic_user(&search);
    consider_parameters(&search);
    search.takes_any = search.sum == 0;
    if (search.takes_any)
        consider_parameters(&search);
    return rate_key(search.sum, slice_of_text("names"));
}
