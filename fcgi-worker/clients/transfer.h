/*
 * One exchange through libcurl, which with its TLS libraries is loaded only by a process that uses it. An
 * exception must not unwind through libcurl, so its callbacks never raise.
 */
#ifndef FCGI_WORKER_CLIENTS_TRANSFER_H
#define FCGI_WORKER_CLIENTS_TRANSFER_H

#include <curl/curl.h>
#include <gempool/exception.h>
#include <stdint.h>
#include <talloc.h>

/* A talloc context too, which lasts until transfer_run ends. */
struct transfer;

/* What both clients ask for. */
struct transfer_options {
    const char *error_class;
    const char *url;
    const char *user;
    const char *password;
    const char *ca_file;
    int64_t timeout_ms; /* 0 for the default */
};

/* Raises UsageError if this thread may not wait for the network now. */
void transfer_check_place(const char *function);

/* Calls body with a new transfer, and frees that however the body ends. */
typedef void transfer_body(struct transfer *transfer, const void *data);
void transfer_run(const struct transfer_options *options, transfer_body *body, const void *data);

/* curl_easy_setopt, which raises if it fails. */
void transfer_set_number(struct transfer *transfer, CURLoption option, long value);
void transfer_set_pointer(struct transfer *transfer, CURLoption option, const void *value);
void transfer_set_callback(struct transfer *transfer, CURLoption option, curl_write_callback callback);

/* Adds a line to the transfer's one list, which is given as that option. */
void transfer_add_line(struct transfer *transfer, CURLoption option, const char *line);

/* Has is_ready(data) asked once the connection is made and logged in. On false nothing more is sent. */
void transfer_check_first(struct transfer *transfer, bool (*is_ready)(void *data), void *data);

/* Makes the exchange. Returns false if a callback refused to go on, and raises for other failures. */
bool transfer_perform(struct transfer *transfer);

/* The last status that the server gave. */
int transfer_status(const struct transfer *transfer);

/* Whether the URL begins with "scheme://", in any letter case. */
bool url_has_scheme(const char *url, const char *scheme);

#endif
