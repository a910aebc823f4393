/* The public functions on passwords, and the answers that a request has had so far. */
#include "fcgi-worker/passwords/passwords.h"

#include <gempool/memory.h>
#include <gempool/password.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/wait.h"
#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/passwords/guesses.h"
#include "fcgi-worker/passwords/hasher.h"

struct passwords {
    struct hashing **answers; /* of all the request's attempts */
    int count;
    int asked; /* by this attempt, for the first time */
    struct password_refusal refusal;
};

static struct {
    TALLOC_CTX *owner;
    struct loop *loop;
    struct hasher *hasher;
} this_gem;

void passwords_start(TALLOC_CTX *owner, struct loop *loop)
{
    this_gem.owner = owner;
    this_gem.loop = loop;
}

const struct password_refusal *passwords_refusal(const struct request_context *context)
{
    return context->passwords != NULL && context->passwords->refusal.status != 0
               ? &context->passwords->refusal
               : NULL;
}

static _Noreturn void refuse(struct request_context *context, struct password_refusal refusal)
{
    context->passwords->refusal = refusal;
    escape(context);
}

static void remember(struct passwords *passwords, struct hashing *hashing)
{
    passwords->answers =
        must(talloc_realloc(passwords, passwords->answers, struct hashing *, (unsigned)passwords->count + 1));
    passwords->answers[passwords->count++] = hashing;
    for (int i = 0; hashing->matches && i < passwords->count; i++) {
        const struct hashing *known = passwords->answers[i];
        if (known->guess != NULL && gem_secrets_equal(hashing->password, known->password))
            guess_forgive(known->guess);
    }
}

void passwords_begin_handler(const struct request_context *context)
{
    if (context->passwords != NULL) {
        context->passwords->asked = 0;
        context->passwords->refusal.status = 0;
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

/* Its data is the wakeup of the request that waits for it, or NULL if that has given up. */
static void on_hashed(struct hashing *hashing)
{
    if (hashing->data != NULL)
        wake(hashing->data);
    else
        talloc_free(hashing);
}

static void await_admission(struct request_context *context, struct guess *guess)
{
    struct admission admission;

    while ((admission = guess_admit(guess, (interrupts_deadline() - clock_ms()) / 2)).wait_ms > 0 &&
           !admission.refused)
        wait_until(clock_ms() + admission.wait_ms);
    if (admission.refused)
        refuse(context,
               (struct password_refusal){429, "there have been too many wrong passwords: try again shortly",
                                         admission.wait_ms});
}

static void await_hasher(struct request_context *context, struct hashing *question)
{
    struct wakeup answered = {0};

    question->deadline = interrupts_deadline();
    question->done = on_hashed;
    if (this_gem.hasher == NULL)
        this_gem.hasher = hasher_new(this_gem.owner, this_gem.loop);
    if (this_gem.hasher == NULL)
        refuse(context, (struct password_refusal){503, "the gem cannot start a thread to hash passwords", 0});
    if (!hasher_add(this_gem.hasher, question))
        refuse(context, (struct password_refusal){
                            503, "too many requests are waiting to hash a password: try again shortly", 0});

    question->data = &answered;
    bool in_time = wait_for(&answered, WAIT_HASH, question->deadline);
    question->data = NULL;
    if (in_time)
        talloc_steal(context->passwords, question);
    if (!in_time || question->result == HASHING_LATE)
        refuse(context,
               (struct password_refusal){
                   503,
                   "the request waited too long to hash a password (request-timeout), and changed nothing",
                   0});
}

static struct hashing recall_or_ask(struct request_context *context, bool is_check, const char *against,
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
    if (passwords->asked++ >= GEM_PASSWORDS_PER_REQUEST)
        gem_raise_hint(GEM_LIMIT_ERROR, "hash many passwords in a task",
                       "a request can hash or verify %d passwords at most", GEM_PASSWORDS_PER_REQUEST);

    /* A check of another password may be at the same account, and must not wait for this request's own. */
    for (int i = 0; i < passwords->count; i++) {
        const struct hashing *known = passwords->answers[i];
        if (known->guess != NULL && !gem_secrets_equal(password, known->password))
            guess_close(known->guess);
    }

    struct hashing *question = must(talloc_zero(passwords, struct hashing));
    question->password = must(talloc_strdup(question, password));
    question->against = against != NULL ? must(talloc_strdup(question, against)) : NULL;
    question->is_check = is_check;
    question->guess =
        is_check && !is_right ? guess_new(question, context, against, password, is_repeat) : NULL;
    question->run = question->guess != NULL ? run_guess : NULL;
    do {
        if (question->guess != NULL)
            await_admission(context, question->guess);
        await_hasher(context, question);
    } while (question->result == HASHING_HELD);
    remember(passwords, question);
    return *question;
}

static struct hashing answer(bool is_check, const char *against, const char *password)
{
    struct hashing hashing = {.password = password, .against = against};

    if (password == NULL)
        gem_raise(GEM_USAGE_ERROR, "a password cannot be NULL");
    request_note_password(password);
    if (request_context_current() != NULL)
        hashing = recall_or_ask(request_context_current(), is_check, against, password);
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
