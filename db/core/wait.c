/* Passes waits to the gem's scheduler, and keeps the list of variables that go with a stack. */
#include "db/core/wait.h"

#include <assert.h>
#include <string.h>

#include "db/core/clock.h"

enum {
    CALLBACK_LIMIT = 8
};

static const struct wait_scheduler *the_scheduler;
static _Thread_local int64_t give_way_time; /* 0 unless this thread is running a stack */

static void *words[PER_STACK_WORDS];
static size_t word_count;
static uint8_t *bytes[PER_STACK_BYTES];
static size_t byte_count;

static void (*callbacks[CALLBACK_LIMIT])(bool leaving);
static size_t callback_count;
static bool (*sharing_judge)(enum wait_reason reason);

void wait_set_running(const struct wait_scheduler *scheduler, int64_t give_way_at)
{
    if (scheduler != NULL)
        the_scheduler = scheduler;
    give_way_time = scheduler != NULL ? give_way_at : 0;
}

bool wait_is_possible(void)
{
    return give_way_time != 0;
}

bool wait_for(struct wakeup *wakeup, enum wait_reason reason, int64_t deadline)
{
    assert(wait_is_possible() && wakeup->waiter == NULL);

    bool woken = wakeup->woken || the_scheduler->wait_for(wakeup, reason, deadline);
    wakeup->woken = false;
    return woken;
}

void wait_until(int64_t deadline)
{
    wait_for(&(struct wakeup){0}, WAIT_PAUSE, deadline);
}

void wake(struct wakeup *wakeup)
{
    wakeup->woken = true;
    if (wakeup->waiter != NULL)
        the_scheduler->resume(wakeup->waiter);
}

void wait_give_way_at(int64_t now)
{
    if (give_way_time != 0 && now >= give_way_time)
        wait_for(&(struct wakeup){0}, WAIT_GIVING_WAY, NO_DEADLINE);
}

void wait_give_way(void)
{
    if (wait_is_possible())
        wait_give_way_at(clock_ms());
}

void per_stack_add(void *variable, size_t size)
{
    uint8_t *at = variable;

    assert(word_count + size / sizeof(uint64_t) <= PER_STACK_WORDS);
    assert(byte_count + size % sizeof(uint64_t) <= PER_STACK_BYTES);
    for (; size >= sizeof(uint64_t); size -= sizeof(uint64_t), at += sizeof(uint64_t))
        words[word_count++] = at;
    for (; size > 0; size--)
        bytes[byte_count++] = at++;
}

void per_stack_clear(struct per_stack_values *values)
{
    memset(values->words, 0, word_count * sizeof(uint64_t));
    memset(values->bytes, 0, byte_count);
}

void per_stack_swap(struct per_stack_values *values)
{
    for (size_t i = 0; i < word_count; i++) {
        uint64_t incoming = values->words[i];
        memcpy(&values->words[i], words[i], sizeof incoming);
        memcpy(words[i], &incoming, sizeof incoming);
    }
    for (size_t i = 0; i < byte_count; i++) {
        uint8_t incoming = values->bytes[i];
        values->bytes[i] = *bytes[i];
        *bytes[i] = incoming;
    }
}

void wait_on_switch(void (*callback)(bool leaving))
{
    assert(callback_count < CALLBACK_LIMIT);
    callbacks[callback_count++] = callback;
}

void wait_note_switch(bool leaving)
{
    for (size_t i = 0; i < callback_count; i++)
        callbacks[i](leaving);
}

void wait_ask_before_sharing(bool (*may_share)(enum wait_reason reason))
{
    sharing_judge = may_share;
}

bool wait_may_share(enum wait_reason reason)
{
    return sharing_judge == NULL || sharing_judge(reason);
}
