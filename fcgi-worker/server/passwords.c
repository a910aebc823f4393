/* The public functions on passwords, and the answers that a request has had so far. */
#include "fcgi-worker/server/passwords.h"

#include <gempool/memory.h>
#include <gempool/password.h>

#include "db/core/exception.h"
#include "db/core/log.h"

struct passwords {
    struct hashing *answers[GEM_PASSWORDS_PER_REQUEST];
    int count;
    struct hashing *question;
};

struct hashing *passwords_question(const struct visit *visit)
{
    return visit->passwords->question;
}

void passwords_remember(struct visit *visit, struct hashing *hashing)
{
    struct passwords *passwords = visit->passwords;

    passwords->answers[passwords->count++] = talloc_steal(passwords, hashing);
    passwords->question = NULL;
}

static bool asks(const struct hashing *hashing, const char *against, const char *password)
{
    if (against == NULL || hashing->against == NULL ? against != hashing->against
                                                    : strcmp(against, hashing->against) != 0)
        return false;
    return gem_secrets_equal(password, hashing->password);
}

static struct hashing recall_or_escape(struct visit *visit, const char *against, const char *password)
{
    if (visit->passwords == NULL)
        visit->passwords = must(talloc_zero(visit->request, struct passwords));

    struct passwords *passwords = visit->passwords;
    for (int i = 0; i < passwords->count; i++) {
        if (asks(passwords->answers[i], against, password))
            return *passwords->answers[i];
    }
    if (passwords->count == GEM_PASSWORDS_PER_REQUEST)
        gem_raise_hint(GEM_LIMIT_ERROR,
                       "the handler runs again after each, so it must ask the same things every time; "
                       "hash many passwords, or made-up ones, in a task",
                       "a request can hash or verify %d passwords at most", GEM_PASSWORDS_PER_REQUEST);

    talloc_free(passwords->question);
    struct hashing *question = passwords->question = must(talloc_zero(passwords, struct hashing));
    question->password = must(talloc_strdup(question, password));
    question->against = against != NULL ? must(talloc_strdup(question, against)) : NULL;
    escape(visit);
}

static struct hashing answer(const char *against, const char *password)
{
    struct hashing hashing = {.password = password, .against = against};

    if (password == NULL)
        gem_raise(GEM_USAGE_ERROR, "a password cannot be NULL");
    if (visit_current() != NULL)
        hashing = recall_or_escape(visit_current(), against, password);
    else
        hashing_run(&hashing);
    if (hashing.result == HASHING_NO_MEMORY)
        gem_raise(GEM_OUT_OF_MEMORY, "the process could not get the memory that hashing a password takes");
    return hashing;
}

const char *gem_hash_password(const char *password)
{
    struct hashing hashing = answer(NULL, password);

    return gem_format("%s", hashing.hash);
}

/* With no hash to verify, it makes one, which costs the same and matches nothing. */
bool gem_verify_password(const char *hash, const char *password)
{
    return answer(hash, password).matches;
}
