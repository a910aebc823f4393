/*
 * An application whose requests lock, nest and share. Objects are named by their keys in the root. With the
 * parameter gate, a handler adds a line to the file GATE.ran part of the way through, and waits while GATE
 * exists.
 */
#include <gempool.h>
#include <stdio.h>
#include <unistd.h>

static gem_object *named(const char *name)
{
    return gem_get_object(gem_root(), name);
}

static gem_object *chosen(gem_request *request, const char *parameter)
{
    return named(gem_param_string(request, parameter));
}

static void pass_gate(gem_request *request)
{
    const char *gate = gem_param(request, "gate");
    FILE *file = gate != NULL ? fopen(gem_format("%s.ran", gate), "ae") : NULL;

    if (file == NULL)
        return;
    fputc('\n', file);
    fclose(file);
    while (access(gate, F_OK) == 0)
        usleep(1000);
}

static int64_t increment(gem_object *box)
{
    gem_set(box, "value", gem_get_int(box, "value") + 1);
    return gem_get_int(box, "value");
}

/* Waits for the locks that the parameters lock and also name, if any, and then increments the box. */
static void bump(gem_request *request)
{
    gem_lock_kind kind = gem_has_param(request, "shared") ? GEM_READ_LOCK : GEM_WRITE_LOCK;
    int64_t timeout_ms = gem_param_int_or(request, "timeout", 50000);

    if (gem_has_param(request, "lock"))
        gem_lock_wait(chosen(request, "lock"), kind, timeout_ms);
    pass_gate(request);
    if (gem_has_param(request, "also"))
        gem_lock_wait(chosen(request, "also"), kind, timeout_ms);
    gem_reply_field(request, "value", increment(named("a")));
    if (gem_has_param(request, "refuse"))
        gem_refuse(request, 409, "refused");
    if (gem_has_param(request, "raise"))
        gem_raise(GEM_ERROR, "raised");
}

static void try_lock(gem_request *request)
{
    pass_gate(request);
    gem_reply_field(request, "result", (int)gem_lock(named("a"), GEM_WRITE_LOCK));
    gem_reply_field(request, "value", gem_get_int(named("a"), "value"));
}

/* Keeps one level, drops one, and leaves one open. */
static void nest(gem_request *request)
{
    gem_begin_nested();
    increment(named("a"));
    gem_commit();
    gem_begin_nested();
    increment(named("a"));
    gem_abort();
    gem_begin_nested();
    gem_reply_field(request, "level", gem_transaction_level());
    gem_reply_field(request, "value", increment(named("a")));
    if (gem_has_param(request, "refuse"))
        gem_refuse(request, 409, "refused");
}

static void commit(void *data)
{
    (void)data;
    gem_commit();
}

static void commit_early(gem_request *request)
{
    const char *word = gem_param(request, "word");

    increment(named("a"));
    if (gem_has_param(request, "unguarded"))
        gem_commit();
    gem_reply_field(request, "raised", gem_exception_class(gem_guard(commit, NULL, NULL)));
    gem_reply_field(request, "words", gem_format("%s %s", word, gem_param(request, "word")));
}

static void produce(gem_request *request)
{
    int64_t number = gem_param_int(request, "number");

    gem_add(named("queue"), number);
    gem_counter_add(named("balance"), number);
    gem_add(named("bag"), number % 3);
    pass_gate(request);
}

static void consume(gem_request *request)
{
    gem_value next = gem_queue_take(named("queue"));

    if (next.type != GEM_NIL &&
        !(gem_counter_take(named("balance"), next.integer, 0) && gem_remove(named("bag"), next.integer % 3)))
        gem_raise(GEM_ERROR, "the queue, the counter and the bag disagree");
    gem_reply_field(request, "number", next);
}

/* The shape of write skew: it reads both boxes and writes one. */
static void claim(gem_request *request)
{
    int64_t taken = gem_get_int(named("a"), "value") + gem_get_int(named("b"), "value");

    pass_gate(request);
    if (taken > 0)
        gem_refuse(request, 409, "taken");
    increment(chosen(request, "box"));
}

static void set_ticket(void *request)
{
    gem_object *ticket = gem_new_object("Ticket");

    gem_set(ticket, "seat", gem_param_int(request, "seat"));
    gem_set(named("tickets"), gem_param_int(request, "key"), ticket);
}

static void book(gem_request *request)
{
    const gem_exception *exception = gem_guard(set_ticket, NULL, request);

    if (exception != NULL && !gem_exception_is(exception, GEM_DUPLICATE_KEY))
        gem_raise(GEM_ERROR, "%s", gem_exception_message(exception));
    gem_reply_field(request, "booked", (int)(exception == NULL));
}

static void send_signal(void *session)
{
    gem_send_signal(*(int64_t *)session, 1, "committed");
}

static void notify(gem_request *request)
{
    int64_t *session = gem_alloc(sizeof *session);

    *session = gem_param_int(request, "session");
    if (gem_has_param(request, "now"))
        send_signal(session);
    gem_set(named("b"), "value", gem_param_int(request, "value"));
    gem_after_commit(request, send_signal, session);
}

static bool forbid_debt(void *data)
{
    (void)data;
    return !gem_equal(gem_get(named("b"), "value"), gem_int(-1));
}

static void create(gem_object *root)
{
    gem_set(root, "a", gem_new_object("Box"));
    gem_set(root, "b", gem_new_object("Box"));
    gem_set(named("a"), "value", 0);
    gem_set(named("b"), "value", 0);
    gem_set(root, "queue", gem_new_queue());
    gem_set(root, "balance", gem_new_counter());
    gem_set(root, "bag", gem_new_bag());
    gem_set(root, "tickets", gem_new_dict());
    gem_new_index(named("tickets"), "by seat", "seat", .unique = true);
}

void gem_app_init(gem_app *app)
{
    gem_migration(app, "create", create);
    if (gem_setting("hook", NULL) != NULL)
        gem_add_commit_hook(forbid_debt, NULL);
    gem_route(app, "POST", "/bump", bump);
    gem_route_timeout(gem_route(app, "POST", "/bump/hurried", bump), 1000);
    gem_route(app, "GET", "/try", try_lock);
    gem_route(app, "POST", "/nest", nest);
    gem_route(app, "POST", "/commit", commit_early);
    gem_route(app, "POST", "/produce", produce);
    gem_route(app, "POST", "/consume", consume);
    gem_route(app, "POST", "/book", book);
    gem_route(app, "POST", "/notify", notify);
    gem_route(app, "POST", "/claim", claim);
    gem_route_isolation(gem_route(app, "POST", "/claim/snapshot", claim), GEM_SNAPSHOT);
    gem_route_isolation(gem_route(app, "POST", "/claim/serializable", claim), GEM_SERIALIZABLE);
}
