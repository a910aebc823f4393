/* What the manual's fragments of C take for granted. A block that has an #include gets none of it. */
#include <assert.h>
#include <gempool.h>
#include <gempool/test.h>
#include <stdio.h>
#include <time.h>

extern gem_app *app;
extern gem_request *request;
extern gem_object *account, *accounts, *order, *orders, *people, *photo, *prices, *rows, *staff, *user;
extern gem_test *test;
extern gem_test_visitor *ann, *bob;
extern int count;
extern int64_t total;
extern size_t size;
extern void *file, *png;

gem_handler finish_login, place_order;
gem_callback close_file, import_file, print_balances, store_new_mail, try_later;

void *fetch_mail(void);
void note_line_number(const gem_exception *exception, void *data);
const char *provider_charge(int64_t amount, const char *idempotency_key);
void redraw(gem_object *object);
int remove_expired_offers(int limit);
