/* The public functions on passwords, and the answers that a request has had so far. */
#include "fcgi-worker/passwords/passwords.h"

#include <gempool/memory.h>
#include <gempool/password.h>

#include "db/core/exception.h"
#include "db/core/log.h"
#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/passwords/guesses.h"

struct passwords {
    struct hashing *answers[GEM_PASSWORDS_PER_REQUEST];
    int count;
    struct hashing *question;
};

struct hashing *passwords_question(const struct request_context *context)
{
    return context->passwords->question;
}

void passwords_remember(struct request_context *context, struct hashing *hashing)
{
    struct passwords *passwords = context->passwords;

    talloc_steal(passwords, hashing);
    if (hashing->result == HASHING_HELD)
        return;
    passwords->answers[passwords->count++] = hashing;
    passwords->question = NULL;
    for (int i = 0; hashing->matches && i < passwords->count; i++) {
        const struct hashing *known = passwords->answers[i];
        if (known->guess != NULL && gem_secrets_equal(hashing->password, known->password))
            guess_forgive(known->guess);
    }
}

void passwords_end_handler(const struct request_context *context)
{
    for (int i = 0; context->passwords != NULL && i < context->passwords->count; i++) {
        const struct hashing *answer = context->passwords->answers[i];
        if (answer->guess == NULL)
            continue;
        guess_close(answer->guess);
        if (answer->matches)
            guess_reward(answer->guess, context, answer->against);
    }
}

/*
 * On the hasher's thread, which does one at a time. So each guess sees the failures before it, however many
 * were sent together, and right passwords sent together are never held up.
 */
static void run_guess(struct hashing *hashing)
{
    hashing->result = HASHING_HELD;
    if (!guess_may_run(hashing->guess))
        return;
    hashing_run(hashing);
    if (hashing->result == HASHING_DONE)
        guess_record(hashing->guess, hashing->matches);
}

static bool asks(const struct hashing *hashing, const char *against, const char *password)
{
    if (against == NULL || hashing->against == NULL ? against != hashing->against
                                                    : strcmp(against, hashing->against) != 0)
        return false;
    return gem_secrets_equal(password, hashing->password);
}

static struct hashing recall_or_escape(struct request_context *context, bool is_check, const char *against,
                                       const char *password)
{
    bool is_repeat = false;
    bool is_right = false;

    if (context->passwords == NULL)
        context->passwords = must(talloc_zero(context->request, struct passwords));

    struct passwords *passwords = context->passwords;
    for (int i = 0; i < passwords->count; i++) {
        const struct hashing *known = passwords->answers[i];
        if (known->is_check == is_check && asks(known, against, password))
            return *known;
        if (known->is_check && gem_secrets_equal(password, known->password)) {
            is_repeat = true;
            is_right |= known->matches;
        }
    }
    if (passwords->count == GEM_PASSWORDS_PER_REQUEST)
        gem_raise_hint(GEM_LIMIT_ERROR,
                       "the handler runs again after each, so it must ask the same things every time; "
                       "hash many passwords, or made-up ones, in a task",
                       "a request can hash or verify %d passwords at most", GEM_PASSWORDS_PER_REQUEST);

    /* A check of another password may be at the same account, and must not wait for this request's own. */
    for (int i = 0; i < passwords->count; i++) {
        const struct hashing *known = passwords->answers[i];
        if (known->guess != NULL && !gem_secrets_equal(password, known->password))
            guess_close(known->guess);
    }
    talloc_free(passwords->question);
    struct hashing *question = passwords->question = must(talloc_zero(passwords, struct hashing));
    question->password = must(talloc_strdup(question, password));
    question->against = against != NULL ? must(talloc_strdup(question, against)) : NULL;
    question->is_check = is_check;
    question->guess =
        is_check && !is_right ? guess_new(question, context, against, password, is_repeat) : NULL;
    question->run = question->guess != NULL ? run_guess : NULL;
    escape(context);
}

static struct hashing answer(bool is_check, const char *against, const char *password)
{
    struct hashing hashing = {.password = password, .against = against};

    if (password == NULL)
        gem_raise(GEM_USAGE_ERROR, "a password cannot be NULL");
    request_note_password(password);
    if (request_context_current() != NULL)
        hashing = recall_or_escape(request_context_current(), is_check, against, password);
    else
        hashing_run(&hashing);
    if (hashing.result == HASHING_NO_MEMORY)
        gem_raise(GEM_OUT_OF_MEMORY, "the process could not get the memory that hashing a password takes");
    return hashing;
}

const char *gem_hash_password(const char *password)
{
    struct hashing hashing = answer(false, NULL, password);

    return gem_format("%s", hashing.hash);
}

/*
 * Without a hash, the password is hashed anyway and the answer is no, so an unknown account takes as long as
 * a known one.
 */
bool gem_verify_password(const char *hash, const char *password)
{
    return answer(true, hash, password).matches;
}
