/*
 * A bank: accounts, transfers between them, and one counter that every request fights over.
 *
 * There is no locking or retrying here. Each handler runs as if it were alone, and its reply is sent once its
 * changes are on disk.
 */
#include <gempool.h>
#include <inttypes.h>

enum {
    MOST_AT_ONCE = 10000
};

static void create_bank(gem_object *root)
{
    gem_object *counter = gem_new_object("Counter");

    gem_set(counter, "value", 0);
    gem_set(root, "counter", counter);
    gem_set(root, "accounts", gem_new_dict());
    gem_set(root, "deposited", 0);
}

static gem_object *accounts_of(gem_request *request)
{
    return gem_get_object(gem_request_root(request), "accounts");
}

static gem_object *find_account(gem_request *request, int64_t id)
{
    gem_object *account = gem_get_object(accounts_of(request), id);

    if (account == NULL)
        gem_refuse(request, 404, "there is no account %" PRId64, id);
    return account;
}

static void open_accounts(gem_request *request)
{
    gem_object *root = gem_request_root(request);
    gem_object *accounts = accounts_of(request);
    int64_t count = gem_param_int(request, "count");
    int64_t balance = gem_param_int(request, "balance");
    int64_t deposited = gem_get_int(root, "deposited");

    if (count < 1 || count > MOST_AT_ONCE)
        gem_refuse(request, 422, "count must be from 1 to %d", MOST_AT_ONCE);
    if (balance < 0)
        gem_refuse(request, 422, "balance cannot be negative");

    /* While all the money fits in 64 bits, no transfer or total can overflow. */
    if (balance > (INT64_MAX - deposited) / count)
        gem_refuse(request, 422, "the bank cannot hold that much money");
    gem_set(root, "deposited", deposited + count * balance);

    int64_t last = gem_size(accounts) + count;
    for (int64_t id = last - count + 1; id <= last; id++) {
        gem_object *account = gem_new_object("Account");
        gem_set(account, "id", id);
        gem_set(account, "balance", balance);
        gem_set(accounts, id, account);
    }
    gem_reply_field(request, "accounts", last);
}

static void show_account(gem_request *request)
{
    gem_reply_object(request, find_account(request, gem_param_int(request, "id")));
}

static void transfer(gem_request *request)
{
    int64_t from_id = gem_param_int(request, "from");
    int64_t to_id = gem_param_int(request, "to");
    int64_t amount = gem_param_int(request, "amount");
    gem_object *from = find_account(request, from_id);
    gem_object *to = find_account(request, to_id);
    int64_t available = gem_get_int(from, "balance");

    if (amount <= 0)
        gem_refuse(request, 422, "amount must be more than 0");
    if (from == to)
        gem_refuse(request, 422, "from and to are the same account");
    if (amount > available)
        gem_refuse(request, 422, "that would overdraw account %" PRId64, from_id);
    gem_set(from, "balance", available - amount);
    gem_set(to, "balance", gem_get_int(to, "balance") + amount);
    gem_reply_field(request, "from", from);
    gem_reply_field(request, "to", to);
}

static void total(gem_request *request)
{
    int64_t count = 0;
    int64_t sum = 0;

    for (gem_cursor *each = gem_scan(accounts_of(request)); gem_next(each); count++)
        sum += gem_get_int(gem_as_object(gem_cursor_value(each)), "balance");
    gem_reply_field(request, "accounts", count);
    gem_reply_field(request, "total", sum);
}

static void show_counter(gem_request *request)
{
    gem_reply_object(request, gem_get_object(gem_request_root(request), "counter"));
}

static void add_one(gem_request *request)
{
    gem_object *counter = gem_get_object(gem_request_root(request), "counter");

    gem_set(counter, "value", gem_get_int(counter, "value") + 1);
    gem_reply_object(request, counter);
}

static void describe(gem_request *request)
{
    gem_reply_field(request, "POST /accounts", "count, balance: opens that many more accounts");
    gem_reply_field(request, "GET /accounts/ID", "shows one account");
    gem_reply_field(request, "POST /transfer", "from, to, amount: moves money");
    gem_reply_field(request, "GET /total", "sums every account");
    gem_reply_field(request, "POST /counter", "adds one to the counter");
    gem_reply_field(request, "GET /counter", "shows the counter");
}

void gem_app_init(gem_app *app)
{
    gem_migration(app, "create the bank", create_bank);
    gem_route(app, "GET", "/", describe);
    gem_route(app, "POST", "/accounts", open_accounts);
    gem_route(app, "GET", "/accounts/:id", show_account);
    gem_route(app, "POST", "/transfer", transfer);
    gem_route(app, "GET", "/total", total);
    gem_route(app, "GET", "/counter", show_counter);
    gem_route(app, "POST", "/counter", add_one);
}
