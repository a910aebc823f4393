/* Loads libcurl, and runs a transfer that gives up when its task or its gem must. */
#include "fcgi-worker/clients/transfer.h"

#include <dlfcn.h>
#include <gempool/memory.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <strings.h>

#include "db/core/clock.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "fcgi-worker/tasks/task_threads.h"

enum {
    DEFAULT_TIMEOUT_MS = 30000,
    LONGEST_TIMEOUT_MS = 24 * 3600 * 1000
};

static struct {
    pthread_once_t once;
    char failure[256];
    CURLcode (*global_init)(long flags);
    CURL *(*init)(void);
    CURLcode (*setopt)(CURL *handle, CURLoption option, ...);
    CURLcode (*perform)(CURL *handle);
    CURLcode (*getinfo)(CURL *handle, CURLINFO info, ...);
    void (*cleanup)(CURL *handle);
    const char *(*strerror)(CURLcode code);
    struct curl_slist *(*append)(struct curl_slist *list, const char *line);
    void (*free_list)(struct curl_slist *list);
} curl = {.once = PTHREAD_ONCE_INIT};

struct transfer {
    struct transfer_options options;
    transfer_body *body;
    const void *data;
    CURL *handle;
    struct curl_slist *lines;
    int64_t deadline; /* by clock_ms */
    bool (*is_ready)(void *data);
    void *ready_data;
    bool refused; /* by is_ready */
    char error[CURL_ERROR_SIZE];
};

static bool bind_function(void *library, const char *name, void *pointer)
{
    void *found = dlsym(library, name);

    memcpy(pointer, &found, sizeof found);
    return found != NULL;
}

static void load(void)
{
    void *library = dlopen("libcurl.so.4", RTLD_NOW);

    if (library == NULL || !bind_function(library, "curl_global_init", &curl.global_init) ||
        !bind_function(library, "curl_easy_init", &curl.init) ||
        !bind_function(library, "curl_easy_setopt", &curl.setopt) ||
        !bind_function(library, "curl_easy_perform", &curl.perform) ||
        !bind_function(library, "curl_easy_getinfo", &curl.getinfo) ||
        !bind_function(library, "curl_easy_cleanup", &curl.cleanup) ||
        !bind_function(library, "curl_easy_strerror", &curl.strerror) ||
        !bind_function(library, "curl_slist_append", &curl.append) ||
        !bind_function(library, "curl_slist_free_all", &curl.free_list))
        snprintf(curl.failure, sizeof curl.failure, "%s", dlerror());
    else if (curl.global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
        snprintf(curl.failure, sizeof curl.failure, "curl_global_init failed");
}

void transfer_check_place(const char *function)
{
    gem_session *session = gem_use(NULL);

    gem_use(session);
    if (session != NULL && session->link->pipelined)
        gem_raise_hint(GEM_USAGE_ERROR, "submit a task, and call it in the task's forked step",
                       "%s cannot be called in a request or a migration", function);
    if (session != NULL && gem_transaction_level() > 0)
        gem_raise_hint(GEM_USAGE_ERROR,
                       "call it in a task's forked step, or in manual mode between transactions",
                       "%s cannot be called inside a transaction, which may run again", function);
    /* With no space for the outcome it raises, which is better done before the exchange than after. */
    gem_context();
}

bool url_has_scheme(const char *url, const char *scheme)
{
    size_t size = strlen(scheme);

    return strncasecmp(url, scheme, size) == 0 && strncmp(url + size, "://", 3) == 0;
}

static void check_option(const struct transfer *transfer, CURLoption option, CURLcode code)
{
    if (code != CURLE_OK)
        gem_raise(transfer->options.error_class, "libcurl refuses its option %d: %s", (int)option,
                  curl.strerror(code));
}

void transfer_set_number(struct transfer *transfer, CURLoption option, long value)
{
    check_option(transfer, option, curl.setopt(transfer->handle, option, value));
}

void transfer_set_pointer(struct transfer *transfer, CURLoption option, const void *value)
{
    check_option(transfer, option, curl.setopt(transfer->handle, option, value));
}

void transfer_set_callback(struct transfer *transfer, CURLoption option, curl_write_callback callback)
{
    check_option(transfer, option, curl.setopt(transfer->handle, option, callback));
}

void transfer_add_line(struct transfer *transfer, CURLoption option, const char *line)
{
    transfer->lines = must(curl.append(transfer->lines, line));
    transfer_set_pointer(transfer, option, transfer->lines);
}

/* NOLINTNEXTLINE(readability-non-const-parameter): the type is libcurl's */
static int before_request(void *data, char *remote, char *local, int remote_port, int local_port)
{
    struct transfer *transfer = data;

    (void)remote, (void)local, (void)remote_port, (void)local_port;
    transfer->refused = !transfer->is_ready(transfer->ready_data);
    return transfer->refused ? CURL_PREREQFUNC_ABORT : CURL_PREREQFUNC_OK;
}

void transfer_check_first(struct transfer *transfer, bool (*is_ready)(void *data), void *data)
{
    transfer->is_ready = is_ready;
    transfer->ready_data = data;
    transfer_set_pointer(transfer, CURLOPT_PREREQDATA, transfer);
    check_option(transfer, CURLOPT_PREREQFUNCTION,
                 curl.setopt(transfer->handle, CURLOPT_PREREQFUNCTION, before_request));
}

/* libcurl asks about once a second, even while it waits for the answer to QUIT, which its timeout omits. */
static int must_give_up(void *data, curl_off_t down_total, curl_off_t down, curl_off_t up_total,
                        curl_off_t up)
{
    const struct transfer *transfer = data;

    (void)down_total, (void)down, (void)up_total, (void)up;
    return gem_timed_out() || task_threads_must_hurry() || clock_ms() > transfer->deadline;
}

static void set_up_and_run(void *data)
{
    struct transfer *transfer = data;
    const struct transfer_options *options = &transfer->options;

    transfer->handle = must(curl.init());
    transfer_set_pointer(transfer, CURLOPT_URL, options->url);
    transfer_set_pointer(transfer, CURLOPT_ERRORBUFFER, transfer->error);
    transfer_set_number(transfer, CURLOPT_NOSIGNAL, 1);
    transfer_set_number(transfer, CURLOPT_TIMEOUT_MS, options->timeout_ms);
    transfer_set_number(transfer, CURLOPT_NOPROGRESS, 0);
    transfer_set_pointer(transfer, CURLOPT_XFERINFODATA, transfer);
    check_option(transfer, CURLOPT_XFERINFOFUNCTION,
                 curl.setopt(transfer->handle, CURLOPT_XFERINFOFUNCTION, must_give_up));
    /* So the connection is closed while must_give_up is still being asked. */
    transfer_set_number(transfer, CURLOPT_FORBID_REUSE, 1);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    /* Or giving up would wait for a slow name lookup. */
    transfer_set_number(transfer, CURLOPT_QUICK_EXIT, 1);
#endif
    if (options->user != NULL) {
        transfer_set_pointer(transfer, CURLOPT_USERNAME, options->user);
        transfer_set_pointer(transfer, CURLOPT_PASSWORD, options->password != NULL ? options->password : "");
    }
    if (options->ca_file != NULL) {
        transfer_set_pointer(transfer, CURLOPT_CAINFO, options->ca_file);
        transfer_set_pointer(transfer, CURLOPT_CAPATH, NULL);
    }
    transfer->body(transfer, transfer->data);
}

static void clean_up(void *data)
{
    struct transfer *transfer = data;

    curl.cleanup(transfer->handle);
    curl.free_list(transfer->lines);
    talloc_free(transfer);
}

void transfer_run(const struct transfer_options *options, transfer_body *body, const void *data)
{
    if (options->timeout_ms < 0 || options->timeout_ms > LONGEST_TIMEOUT_MS)
        gem_raise(GEM_RANGE_ERROR, "the option timeout_ms must be from 0 to 24 hours");
    pthread_once(&curl.once, load);
    if (curl.failure[0] != '\0')
        gem_raise_hint(options->error_class, "install the package libcurl4", "cannot load libcurl: %s",
                       curl.failure);

    struct transfer *transfer = must(talloc(NULL, struct transfer));
    *transfer = (struct transfer){.options = *options, .body = body, .data = data};
    if (options->timeout_ms == 0)
        transfer->options.timeout_ms = DEFAULT_TIMEOUT_MS;
    gem_ensure(set_up_and_run, clean_up, transfer);
}

static void raise_if_called_off(const struct transfer *transfer)
{
    if (gem_timed_out())
        interrupts_raise_timeout();
    if (task_threads_must_hurry())
        gem_raise(transfer->options.error_class, "gave up, because the gem is stopping");
}

/* No message has the URL, since URLs hold secrets. libcurl's name the host at most. */
bool transfer_perform(struct transfer *transfer)
{
    const struct transfer_options *options = &transfer->options;

    raise_if_called_off(transfer);
    transfer->deadline = clock_ms() + options->timeout_ms;

    CURLcode code = curl.perform(transfer->handle);
    if (code == CURLE_OK || code == CURLE_WRITE_ERROR || transfer->refused)
        return code == CURLE_OK;
    raise_if_called_off(transfer);
    if (code == CURLE_ABORTED_BY_CALLBACK || code == CURLE_OPERATION_TIMEDOUT)
        gem_raise(options->error_class, "the exchange took more than %" PRId64 " ms (timeout_ms)",
                  options->timeout_ms);

    const char *reason = transfer->error[0] != '\0' ? transfer->error : curl.strerror(code);
    if (transfer_status(transfer) >= 400)
        gem_raise(options->error_class, "%s (the server's last status was %d)", reason,
                  transfer_status(transfer));
    gem_raise(options->error_class, "%s", reason);
}

int transfer_status(const struct transfer *transfer)
{
    long status = 0;

    curl.getinfo(transfer->handle, CURLINFO_RESPONSE_CODE, &status);
    return (int)status;
}
