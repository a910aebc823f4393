/* Temporary object space: a talloc pool, and a count kept beside it because talloc's own limit is blind in
 * pools. */
#include "db/core/space.h"

#include <gempool/exception.h>
#include <stdarg.h>
#include <stdio.h>

#include "db/core/buffer.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/wait.h"

enum {
    DEFAULT_SIZE = 50 << 20,
    DEFAULT_THRESHOLD = 75,
    POOL_SIZE = 4096,
    TALLOC_HEADER = 96,
    FEWEST_CHECKS_PER_WALK = 64
};

/* What a session's spaces share. */
struct shared {
    size_t size;
    unsigned threshold;
    size_t total;
};

struct space {
    struct shared *shared;
    TALLOC_CTX *pool; /* made on first use */
    size_t used;
    size_t script_bytes; /* these two count only towards the total */
    size_t other_bytes;
    size_t pooled; /* the part of that which is believed to hang from the pool */
    size_t checks; /* since the pool was last walked */
    size_t blocks; /* that the walk found */
    bool signalled;
    bool interrupted;
    TALLOC_CTX *kept; /* the pools of transactions that ended during the last interruption */
};

static _Thread_local struct space *current;
PER_STACK(current)

static void (*when_used_up)(void);

void space_when_used_up(void (*callback)(void))
{
    when_used_up = callback;
}

struct space *space_new(TALLOC_CTX *owner)
{
    struct space *space = must(talloc(owner, struct space));

    *space = (struct space){.shared = must(talloc(space, struct shared))};
    *space->shared = (struct shared){.size = DEFAULT_SIZE, .threshold = DEFAULT_THRESHOLD};
    return space;
}

static int leave_total(struct space *space)
{
    space->shared->total -= space->used + space->script_bytes + space->other_bytes;
    space->used = space->script_bytes = space->other_bytes = 0;
    return 0;
}

struct space *space_new_beside(TALLOC_CTX *owner, const struct space *other)
{
    struct space *space = must(talloc(owner, struct space));

    *space = (struct space){.shared = other->shared};
    talloc_set_destructor(space, leave_total);
    return space;
}

void space_use(struct space *space)
{
    current = space;
}

void space_stand_in(void)
{
    static _Thread_local struct space *spare;

    if (current != NULL && current != spare)
        return;
    if (spare == NULL)
        spare = space_new(NULL);
    space_reset(spare);
    current = spare;
}

void space_set_size(struct space *space, size_t size)
{
    space->shared->size = size;
}

void space_set_threshold(struct space *space, unsigned percent)
{
    space->shared->threshold = percent;
}

size_t space_size(const struct space *space)
{
    return space->shared->size;
}

unsigned space_threshold(const struct space *space)
{
    return space->shared->threshold;
}

static struct space *current_space(void)
{
    if (current == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_login first", "this thread has no current session");
    return current;
}

static bool fits(const struct space *space, size_t size, size_t limit)
{
    return space->used <= limit && size <= limit - space->used;
}

/* The application may use talloc's own functions on gem_context(), to allocate and to free. */
static void reconcile(struct space *space)
{
    space->checks = 0;
    if (space->pool == NULL)
        return;
    space->blocks = talloc_total_blocks(space->pool) - 1;
    space_refund(space, space->pooled);
    space->pooled =
        talloc_total_size(space->pool) - talloc_get_size(space->pool) + space->blocks * TALLOC_HEADER;
    space_count(space, space->pooled);
}

static bool really_fits(struct space *space, size_t size, size_t limit)
{
    if (fits(space, size, limit))
        return true;
    reconcile(space);
    return fits(space, size, limit);
}

void space_require(size_t size)
{
    struct space *space = current_space();

    if (really_fits(space, size, space->shared->size))
        return;
    if (when_used_up != NULL)
        when_used_up();
    gem_raise_hint(GEM_OUT_OF_MEMORY, "do less in one transaction, or raise the setting temp-space",
                   "temporary object space is used up: %zu of %zu bytes taken, %zu more wanted", space->used,
                   space->shared->size, size);
}

struct interruption {
    struct space *space;
    bool was_interrupted;
    const char *class_name;
    const char *message;
};

static void signal_it(void *data)
{
    const struct interruption *interruption = data;

    gem_signal(interruption->class_name, "%s", interruption->message);
}

static void end_interruption(void *data)
{
    const struct interruption *interruption = data;

    interruption->space->interrupted = interruption->was_interrupted;
}

void space_interrupt(const char *class_name, const char *message)
{
    struct interruption interruption = {current, current->interrupted, class_name, message};

    if (!current->interrupted)
        TALLOC_FREE(current->kept);
    current->interrupted = true;
    gem_ensure(signal_it, end_interruption, &interruption);
    if (current != interruption.space)
        gem_raise(GEM_USAGE_ERROR, "a handler resumed %s with another session current", class_name);
}

bool space_interrupted(const struct space *space)
{
    return space->interrupted;
}

void space_expect(size_t size)
{
    struct space *space = current_space();

    interrupts_check();
    if (++space->checks > FEWEST_CHECKS_PER_WALK + space->blocks / 2)
        reconcile(space);
    if (!space->signalled &&
        !really_fits(space, size, space->shared->size / 100 * space->shared->threshold)) {
        char message[128];
        snprintf(message, sizeof message, "temporary object space is past %u%% of its %zu bytes (temp-space)",
                 space->shared->threshold, space->shared->size);
        space->signalled = true;
        space_interrupt(GEM_ALMOST_OUT_OF_MEMORY, message);
    }
    space_require(size);
}

size_t space_room(void)
{
    if (current == NULL)
        return SIZE_MAX;

    size_t limit = current->shared->size / 100 * current->shared->threshold;
    return current->used < limit ? limit - current->used : 0;
}

void space_charge(size_t size)
{
    space_expect(size);
    space_count(current, size);
}

void space_count(struct space *space, size_t size)
{
    space->used += size;
    space->shared->total += size;
}

void space_refund(struct space *space, size_t size)
{
    size = size < space->used ? size : space->used;
    space->used -= size;
    space->shared->total -= size;
}

void space_count_in_total(struct space *space, size_t size)
{
    space->other_bytes += size;
    space->shared->total += size;
}

void space_set_script_bytes(size_t size)
{
    if (current == NULL)
        return;
    current->shared->total += size - current->script_bytes;
    current->script_bytes = size;
}

size_t space_total(const struct space *space)
{
    return space->shared->total;
}

void space_reset(struct space *space)
{
    if (space->interrupted) {
        if (space->kept == NULL)
            space->kept = must(talloc_named_const(space, 0, "interrupted call"));
        space_detach(space, space->kept);
    } else {
        TALLOC_FREE(space->pool);
        TALLOC_FREE(space->kept);
    }
    leave_total(space);
    space->pooled = space->checks = space->blocks = 0;
    space->signalled = false;
}

TALLOC_CTX *space_detach(struct space *space, TALLOC_CTX *owner)
{
    return talloc_move(owner, &space->pool);
}

void *gem_context(void)
{
    return space_context(current_space());
}

TALLOC_CTX *space_context(struct space *space)
{
    if (space->pool == NULL) {
        space->pool = must(talloc_pool(space, POOL_SIZE));
        talloc_set_name_const(space->pool, "transaction");
    }
    return space->pool;
}

void *gem_alloc(size_t size)
{
    if (size > BUFFER_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "cannot allocate %zu bytes at once: the limit is %zu", size, BUFFER_LIMIT);
    space_charge(size + TALLOC_HEADER);
    current->pooled += size + TALLOC_HEADER;
    return must(talloc_zero_size(gem_context(), size));
}

void *space_copy(const void *bytes, size_t size)
{
    if (size == 0)
        return NULL;
    space_require(size + TALLOC_HEADER);
    space_count(current, size + TALLOC_HEADER);
    current->pooled += size + TALLOC_HEADER;
    return must(talloc_memdup(gem_context(), bytes, size));
}

char *gem_format(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    int size = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    if (size < 0)
        gem_raise(GEM_USAGE_ERROR, "cannot format \"%s\"", format);

    char *text = gem_alloc((size_t)size + 1);
    va_start(arguments, format);
    vsnprintf(text, (size_t)size + 1, format, arguments);
    va_end(arguments);
    return text;
}

size_t gem_space_used(void)
{
    reconcile(current_space());
    return current->used;
}
