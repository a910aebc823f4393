/* Recognises password hashes by their form, and secrets by the words in their fields' names. */
#include "fcgi-worker/http/withheld.h"

#include <string.h>
#include <strings.h>

enum {
    BCRYPT_SIZE = 60,
    HASH_LIMIT = 256
};

bool is_password_hash(gem_value value)
{
    const char *text = value.string;

    if (value.type != GEM_STRING || value.size < BCRYPT_SIZE / 2 || value.size > HASH_LIMIT ||
        text[0] != '$' || memchr(text, ' ', value.size) != NULL)
        return false;
    return memcmp(text, "$argon2", 7) == 0 || (value.size == BCRYPT_SIZE && text[1] == '2' && text[3] == '$');
}

static bool is_lower(char letter)
{
    return letter >= 'a' && letter <= 'z';
}

static bool is_upper(char letter)
{
    return letter >= 'A' && letter <= 'Z';
}

/* Whether two letters begin one of the words below. Every key of every reply is tested, and few do. */
static bool may_begin_secret_word(const char *text)
{
    char first = (char)(text[0] | ' ');
    char second = (char)(text[1] | ' ');

    if (first == 'p')
        return second == 'a' || second == 'w' || second == 'r';
    return first == 'a' ? second == 'p' : first == 's' ? second == 'e' : first == 't' && second == 'o';
}

/* The size of the secret's word that the text begins with, or 0. */
static size_t secret_word(const char *text, size_t size)
{
    static const char *const words[] = {"password", "passwd",  "passphrase", "pwd",         "secret", "token",
                                        "apikey",   "api_key", "privatekey", "private_key", NULL};

    for (const char *const *word = words; *word != NULL; word++) {
        if ((*word)[0] == (text[0] | ' ') && size >= strlen(*word) &&
            strncasecmp(text, *word, strlen(*word)) == 0)
            return strlen(*word);
    }
    return 0;
}

/*
 * Text is withheld if any word of the name is a secret's, as in token_digest. A number or a table only if the
 * last is, so token_count is sent. Nor does "secretary" count, or a title or slug that is a key.
 */
bool is_secret_field(gem_value name, gem_value value)
{
    bool is_text = value.type == GEM_STRING || value.type == GEM_BYTES;
    bool is_number = value.type == GEM_INT || value.type == GEM_DOUBLE;

    if (name.type != GEM_STRING || value.type == GEM_NIL || value.type == GEM_BOOL)
        return false;
    for (size_t at = 0; at + 1 < name.size; at++) {
        if (!may_begin_secret_word(name.string + at))
            continue;

        size_t end = at + secret_word(name.string + at, name.size - at);
        if (end == at)
            continue;
        if (memchr(name.string, ' ', name.size) != NULL)
            return false;
        end += !is_number && end < name.size && (name.string[end] | ' ') == 's';
        if (end == name.size)
            return true;

        char next = name.string[end];
        bool ends_word =
            !is_lower(next) && !(is_upper(next) && is_upper(name.string[end - 1])) && next != '-';
        if (is_text &&
            (ends_word || (name.size - end == 4 && strncasecmp(name.string + end, "hash", 4) == 0)))
            return true;
    }
    return false;
}
