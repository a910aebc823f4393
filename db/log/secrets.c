/* Recognises secrets, by their names and by their bytes. */
#include "db/log/secrets.h"

#include "db/core/log.h"
#include "db/core/value.h"

/*
 * A name is a secret's if it contains one of parts anywhere, or one of words as a whole word. The difference
 * keeps "author" and "monkey" from matching.
 */
static const char *const parts[] = {"passw",  "passphrase", "passcode",   "pwd",        "secret",
                                    "token",  "credential", "authoriz",   "authentic",  "cookie",
                                    "csrf",   "xsrf",       "signature",  "apikey",     "accesskey",
                                    "bearer", "session",    "privatekey", "cardnumber", NULL};
static const char *const words[] = {"pass", "pw",  "key", "auth", "pin",  "otp", "totp",
                                    "jwt",  "sig", "cvv", "cvc",  "card", "ssn", NULL};

/* The same pairs of lists, for the kinds of secret that decide a request's sensitivity. */
static const char *const password_parts[] = {"passw", "passphrase", "passcode", "pwd", NULL};
static const char *const password_words[] = {"pass", "pw", "pin", NULL};
static const char *const credential_parts[] = {
    "secret",     "token",      "credential",  "authoriz",   "apikey",      "api_key", "api-key", "accesskey",
    "access_key", "privatekey", "private_key", "cardnumber", "card_number", "bearer",  NULL};
static const char *const credential_words[] = {"auth", "otp", "totp", "jwt", "cvv", "cvc", "ssn", NULL};
static const char *const forgery_parts[] = {"csrf", "xsrf", NULL};

static bool is_upper(char letter)
{
    return letter >= 'A' && letter <= 'Z';
}

static bool is_lower(char letter)
{
    return letter >= 'a' && letter <= 'z';
}

/* In either case. If exact, the listed word must be the whole text. */
static bool begins_with_any(const char *text, size_t size, const char *const *list, bool exact)
{
    for (; *list != NULL; list++) {
        size_t at = 0;
        while (at < size && (*list)[at] != '\0' &&
               (is_upper(text[at]) ? text[at] + ' ' : text[at]) == (*list)[at])
            at++;
        if ((*list)[at] == '\0' && (!exact || at == size))
            return true;
    }
    return false;
}

static bool has_any(const char *name, size_t size, const char *const *anywhere, const char *const *as_words)
{
    size_t word = 0;

    for (size_t at = 0; at <= size; at++) {
        bool letter = at < size && (is_upper(name[at]) || is_lower(name[at]));
        if (letter && begins_with_any(name + at, size - at, anywhere, false))
            return true;
        if (letter && !(at > 0 && is_upper(name[at]) && is_lower(name[at - 1])))
            continue;
        if (at > word && begins_with_any(name + word, at - word, as_words, true))
            return true;
        word = letter ? at : at + 1;
    }
    return false;
}

bool is_secret_name(const char *name, size_t size)
{
    return has_any(name, size, parts, words);
}

enum sensitivity sensitivity_of_name(const char *name, size_t size)
{
    if (has_any(name, size, password_parts, password_words))
        return CARRIES_PASSWORD;
    return has_any(name, size, credential_parts, credential_words) &&
                   !has_any(name, size, forgery_parts, forgery_parts)
               ? CARRIES_CREDENTIAL
               : CARRIES_NO_CREDENTIAL;
}

void secrets_clear(struct secrets *secrets)
{
    secrets->count = secrets->copied = secrets->effort = secrets->credential_count = secrets->public_size = 0;
    secrets->sensitivity = CARRIES_NO_CREDENTIAL;
}

void secrets_add_credential(struct secrets *secrets, enum sensitivity sensitivity, struct slice value)
{
    if (sensitivity > secrets->sensitivity)
        secrets->sensitivity = sensitivity;
    if (sensitivity == CARRIES_NO_CREDENTIAL || value.size == 0)
        return;
    if (secrets->credential_count < CREDENTIAL_LIMIT)
        secrets->credentials[secrets->credential_count++] = value;
    else if (sensitivity == CARRIES_PASSWORD)
        secrets->credentials[0] = value;
}

void secrets_add_public(struct secrets *secrets, const char *text)
{
    size_t size = strnlen(text, PUBLIC_SIZE);

    if (size >= PUBLIC_SIZE - secrets->public_size)
        return;
    memcpy(secrets->public + secrets->public_size, text, size);
    secrets->public_size += size;
    secrets->public[secrets->public_size++] = ' ';
}

void secrets_add(struct secrets *secrets, const void *bytes, size_t size)
{
    if (size > 0 && secrets->count < SECRET_COUNT_LIMIT)
        secrets->items[secrets->count++] = (struct slice){bytes, size};
}

void secrets_add_copy(struct secrets *secrets, const void *bytes, size_t size)
{
    if (size > sizeof secrets->copies - secrets->copied)
        return;
    secrets_add(secrets, memcpy(secrets->copies + secrets->copied, bytes, size), size);
    secrets->copied += size;
}

/*
 * How many bytes from that offset on match a secret, or the start of one. Once SECRET_EFFORT_LIMIT is spent,
 * all the rest is taken to be secret.
 */
static size_t secret_at(struct secrets *secrets, struct slice text, size_t at)
{
    size_t longest = 0;

    if (secrets->effort > SECRET_EFFORT_LIMIT)
        return text.size - at;
    for (size_t i = 0; i < secrets->count; i++) {
        struct slice secret = secrets->items[i];
        size_t same = 0;
        while (same < secret.size && at + same < text.size && secret.data[same] == text.data[at + same])
            same++;
        secrets->effort += same + 1;

        bool whole = same == secret.size && (same >= SHORTEST_SECRET || same == text.size);
        if (same > longest &&
            (whole || same >= LONG_PART || (same >= REVEALING_SIZE && at + same == text.size)))
            longest = same;
    }
    return longest;
}

bool secrets_mask(struct secrets *secrets, struct slice text, char *room, size_t room_size)
{
    size_t size = 0;
    size_t at = 0;

    while (at < text.size) {
        const char *next = (const char *)text.data + at;
        size_t hidden = secret_at(secrets, text, at);
        size_t step = hidden > 0 ? strlen(MASK) : utf8_character_size(next, text.size - at);
        if (step == 0 || (hidden == 0 && *next == '\0')) {
            next = "?";
            step = 1;
        }
        if (size + step >= room_size)
            break;
        memcpy(room + size, hidden > 0 ? MASK : next, step);
        size += step;
        at += hidden > 0 ? hidden : step;
    }
    room[size] = '\0';
    return at == text.size;
}
