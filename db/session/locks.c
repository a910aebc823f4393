/* Asks the stone for locks, and keeps the owner's list in step. */
#include "db/session/session.h"

bool holdings_clear(struct holdings *holdings)
{
    bool any = holdings_any(holdings);

    keymap_clear(&holdings->held, NULL);
    holdings->any_to_release = false;
    holdings->clean_from = 0;
    return any;
}

void holdings_renew(struct holdings *holdings, const gem_session *session)
{
    if (holdings->login != session->link->logins)
        holdings_clear(holdings);
    holdings->login = session->link->logins;
}

void holdings_note(struct holdings *holdings, uint64_t id, gem_lock_kind kind)
{
    if (kind == GEM_NO_LOCK)
        return;

    struct held_lock *holding = keymap_find(&holdings->held, key_of(id));
    if (holding == NULL)
        holding = keymap_add(&holdings->held, key_of(id), sizeof *holding);
    if (kind > holding->kind)
        holding->kind = kind;
    holding->release = GEM_RELEASE_NEVER;
}

struct buffer *begin_lock_question(gem_session *session, enum message_type type,
                                   const struct holdings *holdings, struct lock_basis basis,
                                   gem_lock_kind kind)
{
    struct buffer *question = channel_begin(session->link->channel, type);

    write_varint(question, holdings->owner);
    write_varint(question, kind);
    write_varint(question, basis.view);
    write_varint(question, basis.saw_through);
    return question;
}

void locks_queue_retry(gem_session *session, uint64_t owner, const struct footprint *wanted, int64_t lease_ms)
{
    struct buffer *message = channel_begin(session->link->channel, MESSAGE_RETRY_LOCK);

    write_varint(message, owner);
    write_varint(message, (uint64_t)lease_ms);
    buffer_add(message, wanted->operations.data, wanted->operations.size);
    channel_end(session->link->channel);
}

struct retry_grant locks_read_grant(struct reader *fields)
{
    struct retry_grant grant = {.owner = read_varint(fields)};

    grant.kind = read_byte(fields);
    grant.newest = read_varint(fields);
    grant.waited = read_byte(fields) != 0;
    return grant;
}

void locks_await_grant(gem_session *session, enum retry_kind kind)
{
    struct message event;
    struct retry_grant grant;

    do {
        if (!session_await_event(session, MESSAGE_RETRY_LOCK, &event))
            session_lost(session);
        grant = locks_read_grant(&event.fields);
    } while (grant.kind != kind);
    session->must_see = grant.newest;
}

void locks_queue_retry_unlock(gem_session *session, uint64_t owner, enum retry_kind kind)
{
    struct buffer *message = channel_begin(session->link->channel, MESSAGE_RETRY_UNLOCK);

    write_varint(message, owner);
    buffer_add_byte(message, (uint8_t)kind);
    channel_end(session->link->channel);
}

static void tell_stone(gem_session *session, uint64_t owner, const uint64_t *ids, size_t count)
{
    struct reader answer;

    if (!link_up(session->link))
        return;

    struct buffer *question = channel_begin(session->link->channel, MESSAGE_UNLOCK);
    write_varint(question, owner);
    for (size_t i = 0; i < count; i++)
        write_varint(question, ids[i]);
    channel_end(session->link->channel);
    link_ask(session->link, MESSAGE_UNLOCK, &answer);
}

void locks_withdraw(gem_session *session, struct holdings *holdings, const uint64_t *ids, size_t count)
{
    struct reader answer;

    if (!link_up(session->link) || (holdings->owner != 0 && holdings->login != session->link->logins))
        return;

    /* No object has the id 0. It is there so that the list is never empty, which would mean all. */
    struct buffer *question = channel_begin(session->link->channel, MESSAGE_UNLOCK);
    write_varint(question, holdings->owner);
    write_varint(question, 0);
    for (size_t i = 0; i < count; i++) {
        if (keymap_find(&holdings->held, key_of(ids[i])) == NULL)
            write_varint(question, ids[i]);
    }
    channel_end(session->link->channel);
    link_ask(session->link, MESSAGE_UNLOCK, &answer);
}

bool locks_wait(gem_session *session, struct holdings *holdings, struct lock_basis basis,
                struct lock_wish wish, struct lock_outcome *outcome)
{
    struct reader answer;

    if (!link_up(session->link))
        return false;

    struct buffer *question = begin_lock_question(session, MESSAGE_LOCK_WAIT, holdings, basis, wish.kind);
    write_varint(question, wish.id);
    write_varint(question, wish.timeout_ms > 0 ? (uint64_t)wish.timeout_ms : 0);
    channel_end(session->link->channel);
    if (!link_ask_tagged(session->link, MESSAGE_LOCK_WAIT, holdings->owner, &answer)) {
        locks_withdraw(session, holdings, &wish.id, 1);
        return false;
    }
    read_varint(&answer);
    outcome->newest = read_varint(&answer);
    outcome->answer = read_byte(&answer);
    return true;
}

enum lock_answer locks_wait_between_attempts(gem_session *session, struct holdings *holdings, uint64_t id,
                                             gem_lock_kind kind)
{
    struct lock_outcome outcome;

    holdings_renew(holdings, session);
    if (!locks_wait(session, holdings, NO_BASIS, (struct lock_wish){id, kind, INT64_MAX}, &outcome))
        return LOCK_TIMED_OUT;
    if (outcome.answer == LOCK_GRANTED)
        holdings_note(holdings, id, kind);
    else if (outcome.answer == LOCK_DEADLOCK)
        locks_release_all(session, holdings);
    return outcome.answer;
}

void locks_release(gem_session *session, struct holdings *holdings, const uint64_t *ids, size_t count)
{
    bool any = false;

    for (size_t i = 0; i < count; i++) {
        struct held_lock *holding = keymap_find(&holdings->held, key_of(ids[i]));
        if (holding != NULL)
            keymap_delete(&holdings->held, holding);
        any |= holding != NULL;
    }
    if (any)
        tell_stone(session, holdings->owner, ids, count);
}

void locks_release_all(gem_session *session, struct holdings *holdings)
{
    if (holdings_clear(holdings))
        tell_stone(session, holdings->owner, NULL, 0);
}

void locks_release_at_end(gem_session *session, bool committed)
{
    struct holdings *holdings = &session->holdings;
    uint64_t ids[1024];
    size_t count = 0;

    if (!holdings->any_to_release)
        return;
    holdings->any_to_release = false;
    for (struct held_lock *holding = keymap_first(&holdings->held), *next; holding != NULL; holding = next) {
        next = keymap_next(holding);
        if (holding->release == GEM_RELEASE_AT_COMMIT_OR_ABORT ||
            (committed && holding->release == GEM_RELEASE_AT_COMMIT))
            ids[count++] = holding->node.key.id;
        else if (holding->release != GEM_RELEASE_NEVER)
            holdings->any_to_release = true;
        if (next == NULL || count == sizeof ids / sizeof ids[0]) {
            locks_release(session, holdings, ids, count);
            count = 0;
        }
    }
}

void locks_list(gem_session *session, uint64_t from, uint64_t to,
                void (*visit)(void *data, const struct lock_entry *entry), void *data)
{
    struct reader answer;

    while (from < to) {
        if (!link_up(session->link))
            session_lost(session);

        struct buffer *question = channel_begin(session->link->channel, MESSAGE_LOCKS);
        write_varint(question, from);
        write_varint(question, to);
        channel_end(session->link->channel);
        if (!link_ask(session->link, MESSAGE_LOCKS, &answer))
            session_lost(session);
        for (from = read_u64(&answer); answer.left > 0;) {
            struct lock_entry entry = {.id = read_varint(&answer)};
            entry.kind = (gem_lock_kind)read_varint(&answer);
            entry.waiting = read_byte(&answer) != 0;
            entry.session = read_varint(&answer);
            visit(data, &entry);
        }
    }
}

static void note_lock(void *data, const struct lock_entry *entry)
{
    (void)entry;
    *(bool *)data = true;
}

bool locks_any_on(gem_session *session, uint64_t id)
{
    bool any = false;

    locks_list(session, id, id + 1, note_lock, &any);
    return any;
}
