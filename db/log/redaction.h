/*
 * Keeps out of the logs whatever a handler has made of a credential. No search could find every form of one,
 * so this works the other way round: a word stays only if it is known to come from somewhere else, the
 * program's vocabulary or a part of the request that is saved anyway. Nothing here allocates or takes a lock.
 */
#ifndef DB_LOG_REDACTION_H
#define DB_LOG_REDACTION_H

#include "db/log/secrets.h"

/* Copies text into room, with one MASK for each run of other words. False if it had to be cut. */
bool redact(const struct secrets *secrets, const char *text, char *room, size_t room_size);

/* Whether a number is too small to hold much, and is no byte or part of the credential. It is in decimal. */
bool is_harmless_number(struct slice digits, struct slice credential);

/*
 * Whether a text has REVEALING_SIZE bytes in a row of a credential, in either case, as a mistyped copy does.
 */
bool resembles_credential(const struct secrets *secrets, struct slice text);

#endif
