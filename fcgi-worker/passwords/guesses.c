/*
 * Wrong passwords are counted by address, by account, and by the two together.
 *
 * An address that is past its rate is refused. An account that is past its rate is "under attack", and is not
 * closed, or a stranger could lock its owner out. Its checks take turns, and each network gets only a few. A
 * browser that has logged in to the account before proves it with a cookie, and is counted by itself alone.
 *
 * A check is "open" while it has a turn, or has failed in a request that may yet match the password with
 * another hash. It may still prove right, so its network's other checks wait for it and are not refused.
 */
#include "fcgi-worker/passwords/guesses.h"

#include <arpa/inet.h>
#include <gempool/cookie.h>
#include <gempool/crypto.h>
#include <gempool/memory.h>

#include "db/core/log.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/passwords/account_names.h"
#include "fcgi-worker/passwords/rates.h"
#include "fcgi-worker/web/csrf.h"
#include "fcgi-worker/web/web_session_state.h"

enum {
    MINUTE_MS = 60000,
    POLL_MS = 50,
    NONCE_LENGTH = 16,
    COOKIE_SECONDS = 365 * 86400,
    /* One customer commonly has a whole /64 of IPv6, and can get a /48. */
    SUBNET_BYTES = 8,
    NETWORK_BYTES = 6
};

/* What each key is within. */
enum use {
    USE_ADDRESS = 1,
    USE_BROWSER,
    USE_HASH,
    USE_NAME
};

/* While an account is under attack: how often it may be checked at all, and how often from one network. */
static const struct rate turns = {10, 1000};
static const struct rate share = {2, 15 * (int64_t)MINUTE_MS};

/*
 * Counts the checks in progress, each of which is subtracted when it ends. The interval is longer than a wait
 * for a turn, so it only expires the counts that a dead gem has left.
 */
static const struct rate open_checks = {16, 15000};

struct guess {
    struct rate of_client; /* a known browser, or an address at one account */
    struct rate of_account;
    struct rate of_address;

    /* Keys. A known browser has only the first two. */
    uint64_t client;
    uint64_t open; /* the browser's checks, or the network's at this account */
    uint64_t address;
    uint64_t account;
    uint64_t turns;
    uint64_t share;

    bool is_known_browser;
    bool is_repeat;
    bool took_turn;
    bool is_open;
    bool failed;
};

static uint64_t key_of_address(const char *address, size_t prefix_bytes)
{
    struct in6_addr six;

    if (inet_pton(AF_INET6, address, &six) == 1 && !IN6_IS_ADDR_V4MAPPED(&six))
        return rate_key(USE_ADDRESS, (struct slice){six.s6_addr, prefix_bytes});
    return rate_key(USE_ADDRESS, slice_of_text(address));
}

static uint64_t key_within(uint64_t account, const char *use, uint64_t place)
{
    return rate_key(account, slice_of_text(gem_format("%s %llx", use, (unsigned long long)place)));
}

static void set_open(struct guess *guess, bool is_open)
{
    if (guess->is_open != is_open)
        rate_add(guess->open, open_checks, is_open ? 1 : -1);
    guess->is_open = is_open;
}

void guess_close(struct guess *guess)
{
    set_open(guess, false);
}

static int destroy(struct guess *guess)
{
    guess_close(guess);
    return 0;
}

static const char *cookie_name(const struct request_context *context)
{
    return gem_format("%s~known", web_session_cookie_name(context->app->launch));
}

/* The stored hash is the key, so it needs no other secret, and a new password makes every browser unknown. */
static const char *cookie_for(const char *hash, const char *nonce)
{
    const char *own = gem_format("%.*s", NONCE_LENGTH, nonce);

    return gem_format("%s.%s", own, gem_hex(gem_hmac(hash, own)));
}

struct guess *guess_new(TALLOC_CTX *owner, const struct request_context *context, const char *hash,
                        const char *password, bool is_repeat)
{
    int64_t allowed = launch_number(context->app->launch, "password-guesses");

    if (allowed == 0)
        return NULL;
    rates_open(context->app->launch);

    const char *address = gem_request_address(context->request);
    const char *cookie = request_cookie(context->request, cookie_name(context));
    struct guess *guess = must(talloc(owner, struct guess));
    *guess = (struct guess){.of_client = {allowed, MINUTE_MS},
                            .of_account = {2 * allowed, MINUTE_MS},
                            .of_address = {6 * allowed, MINUTE_MS / 6},
                            .is_repeat = is_repeat};
    talloc_set_destructor(guess, destroy);

    bool exists = hash != NULL && hash[0] != '\0';
    if (exists && cookie != NULL && gem_secrets_equal(cookie, cookie_for(hash, cookie))) {
        guess->client = rate_key(USE_BROWSER, slice_of_text(cookie));
        guess->open = key_within(guess->client, "open", 0);
        /*
         * A stolen cookie allows only a few guesses. After those, its browser is limited like any unknown
         * one.
         */
        guess->is_known_browser = rate_wait(guess->client, guess->of_client) == 0;
        if (guess->is_known_browser)
            return guess;
    }

    /*
     * An account that does not exist is known by the login's fields, so that guesses at it are slowed in the
     * same way and do not reveal that it is missing.
     */
    guess->account = exists ? rate_key(USE_HASH, slice_of_text(hash))
                            : account_names_key(USE_NAME, context->request, password);
    guess->address = key_of_address(address, SUBNET_BYTES);
    guess->client = key_within(guess->account, "from", guess->address);
    guess->turns = key_within(guess->account, "turns", 0);

    uint64_t network = key_of_address(address, NETWORK_BYTES);
    guess->share = key_within(guess->account, "share", network);
    guess->open = key_within(guess->account, "open", network);
    return guess;
}

static int64_t longer(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static bool counts_for_address(const struct guess *guess)
{
    return !guess->is_known_browser && !guess->is_repeat;
}

static int64_t client_wait(const struct guess *guess)
{
    return longer(rate_wait(guess->client, guess->of_client),
                  counts_for_address(guess) ? rate_wait(guess->address, guess->of_address) : 0);
}

static bool needs_turn(const struct guess *guess)
{
    return !guess->is_known_browser && !guess->took_turn && rate_wait(guess->account, guess->of_account) > 0;
}

static struct admission take_turn(struct guess *guess, int64_t patience_ms)
{
    int64_t wait = rate_backlog(guess->turns, turns);
    int64_t refusal = rate_wait(guess->turns, turns);

    if (rate_wait(guess->share, share) > 0)
        refusal = longer(refusal, rate_wait(guess->account, guess->of_account));
    if (refusal > 0 || wait > patience_ms)
        return (struct admission){true, refusal > 0 ? refusal : wait};
    rate_add(guess->turns, turns, 1);
    guess->took_turn = true;
    set_open(guess, true);
    return (struct admission){false, wait};
}

struct admission guess_admit(struct guess *guess, int64_t patience_ms)
{
    /* Read before the counts, and again after them, since a check may close or open in between. */
    bool others_open = rate_backlog(guess->open, open_checks) > 0;
    int64_t wait = client_wait(guess);

    if (wait == 0 && !needs_turn(guess))
        return (struct admission){0};
    /* This also keeps one network from taking all the turns at once. */
    if (!guess->is_open && (others_open || rate_backlog(guess->open, open_checks) > 0))
        return patience_ms >= POLL_MS ? (struct admission){false, POLL_MS}
                                      : (struct admission){true, longer(wait, turns.interval_ms)};
    return wait > 0 ? (struct admission){true, wait} : take_turn(guess, patience_ms);
}

bool guess_may_run(const struct guess *guess)
{
    return client_wait(guess) == 0 && !needs_turn(guess);
}

static void count_failures(struct guess *guess, int failures)
{
    guess->failed = failures > 0;
    rate_add(guess->client, guess->of_client, failures);
    if (counts_for_address(guess))
        rate_add(guess->address, guess->of_address, failures);
    if (!guess->is_known_browser)
        rate_add(guess->account, guess->of_account, failures);
    if (guess->took_turn)
        rate_add(guess->share, share, failures);
}

void guess_forgive(struct guess *guess)
{
    if (guess->failed)
        count_failures(guess, -1);
    if (guess->took_turn)
        rate_add(guess->turns, turns, -1);
    guess->took_turn = false;
    guess_close(guess);
}

void guess_record(struct guess *guess, bool right)
{
    if (right) {
        guess_forgive(guess);
        return;
    }
    set_open(guess, true);
    count_failures(guess, 1);
}

/* Not on a GET, whose reply a shared cache may keep. */
void guess_reward(const struct guess *guess, const struct request_context *context, const char *hash)
{
    if (!guess->is_known_browser && !method_is_safe(gem_request_method(context->request)))
        gem_reply_cookie(context->request, cookie_name(context), cookie_for(hash, gem_random_token()),
                         .seconds = COOKIE_SECONDS);
}
