/* Three sessions, and what they see as text. */
#include "tests/concurrency/rivals.h"

#include "db/transaction/transaction.h"

gem_session *first;
gem_session *second;
gem_session *third;

void rivals_login(gem_isolation isolation)
{
    third = test_login(isolation);
    second = test_login(isolation);
    first = test_login(isolation);
}

void rivals_catch_up(void)
{
    IN(first, test_commit());
    IN(second, gem_abort());
    IN(third, gem_abort());
    gem_use(first);
}

int64_t value_of(gem_object *box)
{
    return gem_get_int(box, "value");
}

static void count_waiter(void *count, const struct lock_entry *entry)
{
    *(int *)count += entry->waiting;
}

int waiters(void)
{
    int count = 0;

    locks_list(session_current(), 0, UINT64_MAX, count_waiter, &count);
    return count;
}

static const char *text_of(gem_value value)
{
    return value.type == GEM_INT ? test_format("%lld", (long long)value.integer) : gem_as_string(value);
}

char *conflicts_text(void)
{
    char *text = test_format("%s", "");

    for (size_t i = 0; i < gem_conflict_count(); i++) {
        gem_value key = gem_conflict_key_at(i);
        text = test_format("%s%s%s %s%s", text, i > 0 ? ", " : "", gem_conflict_name(gem_conflict_kind_at(i)),
                           gem_conflict_class_at(i),
                           key.type == GEM_NIL ? "" : test_format("[%s]", text_of(key)));
    }
    return text;
}

static char *join(gem_cursor *cursor, gem_value (*part)(gem_cursor *cursor))
{
    char *text = test_format("%s", "");

    while (gem_next(cursor))
        text = test_format("%s%s%s", text, *text != '\0' ? " " : "", text_of(part(cursor)));
    return text;
}

char *keys_of(gem_cursor *cursor)
{
    return join(cursor, gem_cursor_key);
}

char *values_of(gem_cursor *cursor)
{
    return join(cursor, gem_cursor_value);
}
