/* Recognises secrets, by their names and by their bytes. */
#include "db/log/secrets.h"

#include "db/core/log.h"
#include "db/core/value.h"

/* The first tell anywhere in a name. The others only as words: "author" and "monkey" are no secrets. */
static const char *const parts[] = {"passw",  "passphrase", "passcode",   "pwd",        "secret",
                                    "token",  "credential", "authoriz",   "authentic",  "cookie",
                                    "csrf",   "xsrf",       "signature",  "apikey",     "accesskey",
                                    "bearer", "session",    "privatekey", "cardnumber", NULL};
static const char *const words[] = {"pass", "pw",  "key", "auth", "pin",  "otp", "totp",
                                    "jwt",  "sig", "cvv", "cvc",  "card", "ssn", NULL};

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

bool is_secret_name(const char *name, size_t size)
{
    size_t word = 0;

    for (size_t at = 0; at <= size; at++) {
        bool letter = at < size && (is_upper(name[at]) || is_lower(name[at]));
        if (letter && begins_with_any(name + at, size - at, parts, false))
            return true;
        if (letter && !(at > 0 && is_upper(name[at]) && is_lower(name[at - 1])))
            continue;
        if (at > word && begins_with_any(name + word, at - word, words, true))
            return true;
        word = letter ? at : at + 1;
    }
    return false;
}

void secrets_clear(struct secrets *secrets)
{
    secrets->count = secrets->copied = secrets->effort = 0;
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

/* How many bytes from that offset on are a secret, or the start of one. With no effort left, all may be. */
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
            (whole || same >= LONG_PART || (same >= TELLING_PART && at + same == text.size)))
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
