/* Saves each part of a request that a handler can change, and puts it back after an exception. */
#include "fcgi-worker/web/savepoint.h"

#include "db/core/exception.h"
#include "db/transaction/records.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/http/forms.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/web/web_session_state.h"

struct savepoint {
    struct request_context *context;
    gem_callback *body;
    bool returned;

    struct transaction *transaction;
    int nested;
    struct saved_response response;
    size_t actions_size;
    struct web_session_state *web_session;
    struct sequel asked;
};

static void run_body(void *data)
{
    struct savepoint *savepoint = data;

    savepoint->body(savepoint->context);
    savepoint->returned = true;
}

/* Levels that the body left open end with it. */
static void end_writes(const struct savepoint *savepoint)
{
    struct transaction *transaction = savepoint->transaction;
    int left_open = transaction->writes->nested - savepoint->nested;

    writes_savepoint_to_level(transaction->writes);
    do {
        if (savepoint->returned)
            records_merge_level(transaction);
        else
            records_drop_level(transaction);
    } while (left_open-- > 0);
}

/* A refusal or a rerun has no exception. Nothing can catch those, and they end the whole attempt. */
static void end(void *data)
{
    struct savepoint *savepoint = data;
    struct request_context *context = savepoint->context;
    const gem_exception *exception = savepoint->returned ? NULL : exception_unwinding();

    end_writes(savepoint);
    if (exception != NULL) {
        if (status_of_refusal(exception) == 0)
            handlers_log_caught(exception);
        response_restore(&context->request->response, &savepoint->response);
        context->request->actions.size = savepoint->actions_size;
        web_session_restore(context, savepoint->web_session);
        context->asked = savepoint->asked;
        context->caught_failure = true;
    }
    response_forget_saved(&savepoint->response);
    talloc_free(savepoint->web_session);
}

void savepoint_run(struct request_context *context, gem_callback *body)
{
    struct transaction *transaction = transaction_current();
    struct savepoint savepoint = {.context = context,
                                  .body = body,
                                  .transaction = transaction,
                                  .nested = transaction->writes->nested,
                                  .response = response_save(&context->request->response),
                                  .actions_size = context->request->actions.size,
                                  .web_session = web_session_save(context),
                                  .asked = context->asked};

    writes_open_savepoint(transaction->writes);
    gem_ensure(run_body, end, &savepoint);
}
