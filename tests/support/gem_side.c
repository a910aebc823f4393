/* The steps of a gem's use of its session, one at a time. */
#include "tests/support/gem_side.h"

struct gem_side gem_side_new(bool shared_memory)
{
    gem_session *session = session_new(test_context(), test_repository()->path, "gem");
    struct gem_side gem = {session, pipeline_new(session)};

    session->shared_memory = shared_memory;
    ck_assert(pipeline_login(gem.pipeline));
    return gem;
}

struct transaction *gem_side_begin(struct gem_side gem, gem_isolation isolation, bool sees_sent)
{
    struct transaction *transaction = transaction_new(gem.session);

    ck_assert(pipeline_begin(gem.pipeline, transaction, isolation, sees_sent, &gem.session->holdings));
    transaction_use(transaction);
    return transaction;
}

void gem_side_end(struct transaction *transaction)
{
    transaction_use(transaction_of(transaction->session));
    transaction_free(transaction);
}

uint64_t gem_side_submit(struct gem_side gem, struct transaction *transaction)
{
    transaction_use(transaction);

    uint64_t sequence = pipeline_submit(gem.pipeline, transaction);
    gem_side_end(transaction);
    return sequence;
}

enum outcome gem_side_await(struct gem_side gem, uint64_t sequence)
{
    struct pipeline_event event = {0};

    ck_assert_uint_ne(sequence, 0);
    pipeline_rest(gem.pipeline);
    while (event.type != MESSAGE_VERDICT || event.verdict.sequence != sequence) {
        ck_assert(link_await_event(gem.session->link));
        ck_assert(pipeline_next_event(gem.pipeline, &event));
    }
    return event.verdict.outcome;
}
