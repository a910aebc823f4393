/* The kinds of value that a setting may have. Only settings.c needs these. */
#ifndef CONTROL_CONFIG_SETTING_VALUES_H
#define CONTROL_CONFIG_SETTING_VALUES_H

#include "control/base/failure.h"
#include "control/config/settings.h"

#define DIGITS "0123456789"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" DIGITS "-_"
#define REFUSE(...) (failure_set(__VA_ARGS__), (json_t *)NULL)

struct setting;

/*
 * Returns a new value, or NULL with a failure() that says what was expected. text is a talloc copy, which it
 * may change.
 */
typedef json_t *parser(const struct setting *setting, char *text);

struct setting {
    const char *name;
    enum scope scope;
    parser *parse;
    const char *fallback;
    const char *least; /* for a choice, the words allowed */
    const char *most;
    const char *help;
};

parser parse_text, parse_networks, parse_ports, parse_resources, parse_address, parse_prefix, parse_duration,
    parse_size, parse_count, parse_choice, parse_switch, parse_hours, parse_account, parse_accounts;

/* Whether a word is in a list such as "a|b", in any letter case. */
bool among(const char *word, const char *list);

#endif
