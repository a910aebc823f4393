/*
 * A shop whose Back button is right.
 *
 * Each visitor's cart is a continuation transaction, whose name is kept in their web session. Adding an item
 * makes a page on top of the one that the visitor was looking at, and every page stays as it was. Checking
 * out commits the cart as of one page. Until then, no one else can see any of it.
 */
#include <gempool.h>
#include <inttypes.h>
#include <string.h>

#include "cart_page.h"

enum {
    /* Every cart's first page. It is stored nowhere, so a visitor who only looks needs no continuation. */
    EMPTY_PAGE = 1,
    MOST_ITEMS = 100,
    LONGEST_ITEM = 200,
    ORDERS_SHOWN = 5
};

struct page {
    gem_continuation *cart; /* NULL until the visitor adds something */
    int64_t at;
    int count;
    const char *items[MOST_ITEMS];
};

static void create_shop(gem_object *root)
{
    gem_set(root, "orders", gem_new_queue());
}

static gem_object *orders(void)
{
    return gem_get_object(gem_root(), "orders");
}

static gem_object *items_of(const struct page *page)
{
    gem_object *items = gem_new_array();

    for (int i = 0; i < page->count; i++)
        gem_add(items, page->items[i]);
    return items;
}

/* These three run inside the cart, as sub-transactions. */

static void read_items(void *data)
{
    struct page *page = data;
    gem_object *items = gem_get_object(gem_park(), "items");

    for (page->count = 0; items != NULL && page->count < gem_size(items); page->count++)
        page->items[page->count] = gem_format("%s", gem_get_string(items, page->count));
}

static void append_item(void *item)
{
    if (!gem_has(gem_park(), "items"))
        gem_set(gem_park(), "items", gem_new_array());
    gem_add(gem_get_object(gem_park(), "items"), (const char *)item);
}

static void place_order(void *data)
{
    (void)data;
    gem_add(orders(), gem_get_object(gem_park(), "items"));
}

/* Finds the page that the request names. A timestamp only ever leads into the visitor's own cart. */
static bool find_page(gem_request *request, struct page *page)
{
    const char *name = gem_get_string_or(gem_web_session(request), "cart", NULL);
    gem_continuation *cart = name != NULL ? gem_find_continuation(name) : NULL;
    int64_t newest = cart != NULL ? gem_continuation_latest(cart) : EMPTY_PAGE;

    *page = (struct page){.cart = cart, .at = gem_param_int_or(request, "at", newest)};
    if (page->at == EMPTY_PAGE)
        return true;
    if (cart == NULL || !gem_continuation_covers(cart, page->at))
        return false;
    gem_within(cart, page->at, read_items, page);
    return true;
}

static void require_page(gem_request *request, struct page *page)
{
    if (!find_page(request, page))
        gem_refuse(request, 404, "your cart has no page %" PRId64 ": it may have been checked out", page->at);
}

static void append(gem_request *request, struct page *page, const char *item)
{
    if (page->cart == NULL) {
        const char *name = gem_format("cart %s", gem_random_token());
        page->cart = gem_new_continuation(name);
        gem_set(gem_web_session(request), "cart", name);
    }

    int64_t from = page->at == EMPTY_PAGE ? gem_continuation_start(page->cart) : page->at;
    page->at = gem_within(page->cart, from, append_item, gem_format("%s", item));
    page->items[page->count++] = item;
}

static const char *turn_down(gem_request *request, int status, const char *problem)
{
    gem_reply_status(request, status);
    return problem;
}

/* This and check_out return NULL, or why they did not do it, having set the reply's status. */
static const char *add(gem_request *request, struct page *page)
{
    const char *item = gem_param_string(request, "item");

    if (item[0] == '\0' || strlen(item) > LONGEST_ITEM)
        return turn_down(request, 422, gem_format("item must be from 1 to %d bytes long", LONGEST_ITEM));
    if (page->count == MOST_ITEMS)
        return turn_down(request, 422, gem_format("a cart holds %d items at most", MOST_ITEMS));
    append(request, page, item);
    return NULL;
}

/* A cart keeps the view that it began with, so it would meet the same conflict again. A new one does not. */
static void move_to_new_cart(gem_request *request, struct page *page)
{
    const struct page old = *page;

    gem_roll_back_continuation(old.cart);
    *page = (struct page){.at = EMPTY_PAGE};
    for (int i = 0; i < old.count; i++)
        append(request, page, old.items[i]);
}

static const char *check_out(gem_request *request, struct page *page)
{
    if (page->count == 0)
        return turn_down(request, 422, "there is nothing in the cart on that page");
    if (gem_commit_continuation(page->cart, gem_within(page->cart, page->at, place_order, NULL))) {
        gem_remove(gem_web_session(request), "cart");
        return NULL;
    }

    const char *problem = gem_format("the order met a %s conflict on %s: check out again",
                                     gem_conflict_name(gem_conflict_kind_at(0)), gem_conflict_class_at(0));
    move_to_new_cart(request, page);
    return turn_down(request, 409, problem);
}

/* The routes for programs. */

static void reply_cart(gem_request *request, const struct page *page, const char *problem)
{
    if (problem != NULL)
        gem_reply_field(request, "error", problem);
    gem_reply_field(request, "at", page->at);
    gem_reply_field(request, "items", items_of(page));
}

static void get_cart(gem_request *request)
{
    struct page page;

    require_page(request, &page);
    reply_cart(request, &page, NULL);
}

static void post_add(gem_request *request)
{
    struct page page;

    require_page(request, &page);
    reply_cart(request, &page, add(request, &page));
}

static void post_checkout(gem_request *request)
{
    struct page page;

    require_page(request, &page);
    reply_cart(request, &page, check_out(request, &page));
}

static void get_orders(gem_request *request)
{
    gem_reply_field(request, "orders", orders(), "[]");
}

static void post_visit(gem_request *request)
{
    gem_object *session = gem_web_session(request);
    int64_t visits = gem_get_int_or(session, "visits", 0) + 1;

    gem_set(session, "visits", visits);
    gem_reply_field(request, "value", visits);
}

/* The routes for people. A form that succeeds ends in a redirect, so that every page has a URL. */

static gem_object *latest_orders(void)
{
    gem_object *latest = gem_new_array();
    int64_t number = gem_size(orders());

    for (gem_cursor *each = gem_scan_reverse(gem_scan(orders()));
         gem_size(latest) < ORDERS_SHOWN && gem_next(each);) {
        gem_object *order = gem_new_object("Order");
        gem_set(order, "number", number--);
        gem_set(order, "lines", gem_cursor_value(each));
        gem_add(latest, order);
    }
    return latest;
}

static void reply_shop(gem_request *request, const struct page *page, bool gone, const char *problem)
{
    gem_object *view = gem_new_object("View");

    gem_set(view, "at", gone ? EMPTY_PAGE : page->at);
    gem_set(view, "items", items_of(page));
    gem_set(view, "orders", latest_orders());
    gem_set_bool(view, "gone", gone);
    gem_set_bool(view, "ordered", gem_has_param(request, "ordered"));
    gem_set(view, "problem", problem);
    gem_reply_page(request, "shop.html", view);
}

static void show_shop(gem_request *request)
{
    struct page page;
    bool gone = !find_page(request, &page);

    if (gone)
        gem_reply_status(request, 404);
    reply_shop(request, &page, gone, NULL);
}

static void submit_add(gem_request *request)
{
    struct page page;
    const char *problem = find_page(request, &page) ? add(request, &page) : NULL;

    if (problem != NULL)
        reply_shop(request, &page, false, problem);
    else
        gem_redirect(request, gem_format("/?at=%" PRId64, page.at));
}

static void submit_checkout(gem_request *request)
{
    struct page page;
    bool found = find_page(request, &page);
    const char *problem = found ? check_out(request, &page) : NULL;

    if (problem != NULL)
        reply_shop(request, &page, false, problem);
    else
        gem_redirect(request, found ? "/?ordered" : gem_format("/?at=%" PRId64, page.at));
}

void gem_app_init(gem_app *app)
{
    gem_migration(app, "create the shop", create_shop);
    gem_template(app, "fields.html", shop_fields);
    gem_template(app, "style.html", shop_style);
    gem_template(app, "shop.html", shop_page);

    gem_route(app, "GET", "/", show_shop);
    gem_route(app, "POST", "/add", submit_add);
    gem_route(app, "POST", "/checkout", submit_checkout);

    gem_route(app, "GET", "/cart", get_cart);
    gem_route(app, "POST", "/cart/add", post_add);
    gem_route(app, "POST", "/cart/checkout", post_checkout);
    gem_route(app, "GET", "/orders", get_orders);
    gem_route(app, "POST", "/visits", post_visit);
}
