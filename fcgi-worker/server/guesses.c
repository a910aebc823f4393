/*
 * Wrong passwords are counted by address, by account, and by the two together.
 *
 * An address that is past its rate is refused. An account that is past its rate is "under attack", and is not
 * closed, or a stranger could lock its owner out. Its checks take turns, and each network gets only a few. A
 * browser that has logged in to the account before proves it with a cookie, and is counted by itself alone.
 */
#include "fcgi-worker/server/guesses.h"

#include <arpa/inet.h>
#include <gempool/cookie.h>
#include <gempool/crypto.h>
#include <gempool/memory.h>

#include "db/core/log.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/server/account_names.h"
#include "fcgi-worker/server/csrf.h"
#include "fcgi-worker/server/rates.h"
#include "fcgi-worker/server/visitor.h"

enum {
    MINUTE_MS = 60000,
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

/* Under attack: an account's turns, and a network's share of them. */
static const struct rate turns = {10, 1000};
static const struct rate share = {2, 15 * (int64_t)MINUTE_MS};

/* The keys of an account. It is counted under its hash, and under each name that the request gives it. */
struct account {
    uint64_t failures;
    uint64_t from_address;
    uint64_t turns;
    uint64_t share;
    bool took_turn;
};

struct guess {
    struct rate of_client; /* a known browser, or an address at one account */
    struct rate of_account;
    struct rate of_address;
    uint64_t browser; /* 0 unless it is known */
    uint64_t address;
    bool had_turn;
    size_t count;
    struct account accounts[ACCOUNT_NAME_LIMIT + 1];
};

static uint64_t key_of_address(const char *address, size_t prefix_bytes)
{
    struct in6_addr six;

    if (inet_pton(AF_INET6, address, &six) == 1 && !IN6_IS_ADDR_V4MAPPED(&six))
        return rate_key(USE_ADDRESS, (struct slice){six.s6_addr, prefix_bytes});
    return rate_key(USE_ADDRESS, slice_of_text(address));
}

static void add_account(struct guess *guess, uint64_t key, uint64_t network)
{
    guess->accounts[guess->count++] = (struct account){
        .failures = key,
        .from_address =
            rate_key(key, slice_of_text(gem_format("from %llx", (unsigned long long)guess->address))),
        .turns = rate_key(key, slice_of_text("turns")),
        .share = rate_key(key, slice_of_text(gem_format("share %llx", (unsigned long long)network)))};
}

static const char *cookie_name(const struct visit *visit)
{
    return gem_format("%s~known", visitor_cookie_name(visit->app->launch));
}

/* The stored hash is the key, so it needs no other secret, and a new password makes every browser unknown. */
static const char *cookie_for(const char *hash, const char *nonce)
{
    const char *own = gem_format("%.*s", NONCE_LENGTH, nonce);

    return gem_format("%s.%s", own, gem_hex(gem_hmac(hash, own)));
}

struct guess *guess_new(TALLOC_CTX *owner, const struct visit *visit, const char *hash)
{
    int64_t allowed = launch_number(visit->app->launch, "password-guesses");

    if (allowed == 0)
        return NULL;
    rates_open(visit->app->launch);

    const char *address = gem_request_address(visit->request);
    const char *cookie = request_cookie(visit->request, cookie_name(visit));
    struct guess *guess = must(talloc(owner, struct guess));
    *guess = (struct guess){.of_client = {allowed, MINUTE_MS},
                            .of_account = {2 * allowed, MINUTE_MS},
                            .of_address = {6 * allowed, MINUTE_MS / 6},
                            .address = key_of_address(address, SUBNET_BYTES)};
    if (hash != NULL && hash[0] != '\0' && cookie != NULL &&
        gem_secrets_equal(cookie, cookie_for(hash, cookie))) {
        uint64_t browser = rate_key(USE_BROWSER, slice_of_text(cookie));
        /* A stolen cookie buys a few guesses, and then its bearer is a stranger. */
        if (rate_wait(browser, guess->of_client) == 0) {
            guess->browser = browser;
            return guess;
        }
    }

    /* By the names, an account that does not exist is slowed just as one that does. */
    struct account_names names = account_names_in(visit->request);
    uint64_t network = key_of_address(address, NETWORK_BYTES);
    for (size_t i = 0; i < names.count; i++)
        add_account(guess, rate_key(USE_NAME, slice_of_text(names.items[i])), network);
    if (hash != NULL)
        add_account(guess, rate_key(USE_HASH, slice_of_text(hash)), network);
    return guess;
}

static int64_t longer(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static int64_t client_wait(const struct guess *guess)
{
    if (guess->browser != 0)
        return rate_wait(guess->browser, guess->of_client);

    int64_t wait = rate_wait(guess->address, guess->of_address);
    for (size_t i = 0; i < guess->count; i++)
        wait = longer(wait, rate_wait(guess->accounts[i].from_address, guess->of_client));
    return wait;
}

static bool is_under_attack(const struct guess *guess, const struct account *account)
{
    return rate_wait(account->failures, guess->of_account) > 0;
}

static bool needs_turn(const struct guess *guess)
{
    for (size_t i = 0; i < guess->count && !guess->had_turn; i++) {
        if (is_under_attack(guess, &guess->accounts[i]))
            return true;
    }
    return false;
}

static struct admission take_turn(struct guess *guess, int64_t patience_ms)
{
    int64_t refusal = 0;
    int64_t wait = 0;

    for (size_t i = 0; i < guess->count; i++) {
        const struct account *account = &guess->accounts[i];
        if (!is_under_attack(guess, account))
            continue;
        wait = longer(wait, rate_backlog(account->turns, turns));
        refusal = longer(refusal, rate_wait(account->turns, turns));
        if (rate_wait(account->share, share) > 0)
            refusal = longer(refusal, rate_wait(account->failures, guess->of_account));
    }
    if (refusal > 0 || wait > patience_ms)
        return (struct admission){true, refusal > 0 ? refusal : wait};

    /* The share is counted now, or one network could take all the turns at once. */
    for (size_t i = 0; i < guess->count; i++) {
        struct account *account = &guess->accounts[i];
        account->took_turn = is_under_attack(guess, account);
        if (account->took_turn) {
            rate_add(account->turns, turns, 1);
            rate_add(account->share, share, 1);
        }
    }
    guess->had_turn = true;
    return (struct admission){false, wait};
}

struct admission guess_admit(struct guess *guess, int64_t patience_ms)
{
    int64_t wait = client_wait(guess);

    if (wait > 0)
        return (struct admission){true, wait};
    return needs_turn(guess) ? take_turn(guess, patience_ms) : (struct admission){0};
}

bool guess_may_run(const struct guess *guess)
{
    return client_wait(guess) == 0 && !needs_turn(guess);
}

void guess_record(const struct guess *guess, bool right)
{
    if (!right && guess->browser != 0)
        rate_add(guess->browser, guess->of_client, 1);
    else if (!right)
        rate_add(guess->address, guess->of_address, 1);
    for (size_t i = 0; i < guess->count; i++) {
        const struct account *account = &guess->accounts[i];
        if (!right) {
            rate_add(account->failures, guess->of_account, 1);
            rate_add(account->from_address, guess->of_client, 1);
        } else if (account->took_turn) {
            rate_add(account->turns, turns, -1);
            rate_add(account->share, share, -1);
        }
    }
}

/* Not on a GET, whose reply a shared cache may keep. */
void guess_reward(const struct guess *guess, const struct visit *visit, const char *hash)
{
    if (guess->browser == 0 && !method_is_safe(gem_request_method(visit->request)))
        gem_reply_cookie(visit->request, cookie_name(visit), cookie_for(hash, gem_random_token()),
                         .seconds = COOKIE_SECONDS);
}
