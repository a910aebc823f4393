/* Durable history: read-only views of the past, and the setting retention. */
#include "db/core/clock.h"
#include "tests/support/objects.h"

enum {
    KEYS = 12,
    ROUNDS = 400
};

/* The dict in one commit, and the same as the test worked it out. */
struct moment {
    int64_t timestamp;
    char *expected;
};

static void describe(void *data)
{
    gem_object *dict = gem_get_object(gem_root(), "dict");
    char *text = test_format("%d:", (int)gem_size(dict));

    for (gem_cursor *each = gem_scan(dict); gem_next(each);)
        text = talloc_asprintf_append(text, " %d=%zu", (int)gem_as_int(gem_cursor_key(each)),
                                      gem_cursor_value(each).size);
    *(char **)data = text;
}

static struct moment change_at_random(uint64_t *seed, size_t *sizes)
{
    static const char filler[6000];
    gem_object *dict = gem_get_object(gem_root(), "dict");
    char *text = test_format("%s", "");
    int count = 0;

    for (int i = 0; i < 3; i++) {
        int key = (int)test_random(seed, KEYS);
        sizes[key] = test_random(seed, 3) == 0 ? 0 : 1 + test_random(seed, sizeof filler);
        if (sizes[key] == 0)
            gem_remove(dict, key);
        else
            gem_set(dict, key, gem_bytes(filler, sizes[key]));
    }
    test_commit();
    for (int key = 0; key < KEYS; key++) {
        if (sizes[key] > 0)
            text = talloc_asprintf_append(text, " %d=%zu", key, sizes[key]);
        count += sizes[key] > 0;
    }
    return (struct moment){gem_timestamp(), test_format("%d:%s", count, text)};
}

static void assert_seen(struct moment moment)
{
    char *seen;

    gem_as_of(moment.timestamp, describe, &seen);
    ck_assert_str_eq(seen, moment.expected);
}

/* Continuations come and go, each begun on a view that is already behind, beside sessions with old views. */
START_TEST(every_retained_view_reads_as_it_did_through_spills_and_crashes)
{
    static struct moment moments[ROUNDS];
    uint64_t seed = 11 + (uint64_t)_i;
    size_t sizes[KEYS] = {0};
    int open_since = -1;
    int idle_since = 0;
    int looks = 0;

    if (_i > 0)
        test_stone_settings("history-memory = 64K\n");
    gem_session *idle = test_login(GEM_SNAPSHOT);
    gem_session *writer = test_login(GEM_SNAPSHOT);
    test_publish("dict", gem_new_dict());
    for (int round = 0; round < ROUNDS; round++) {
        uint32_t choice = test_random(&seed, 100);
        char *seen;
        moments[round] = change_at_random(&seed, sizes);
        if (open_since >= 0 && choice < 60) {
            assert_seen(moments[open_since + (int)test_random(&seed, (uint32_t)(round - open_since + 1))]);
            looks++;
        }
        if (choice == 99 || round == ROUNDS / 2) {
            test_kill_stone();
            gem_abort();
        }
        gem_use(idle);
        if (choice == 99 || round == ROUNDS / 2 || round == 0) {
            gem_abort();
            moments[idle_since = round].timestamp = gem_timestamp();
        } else if (choice >= 85) {
            describe(&seen);
            ck_assert_str_eq(seen, moments[idle_since].expected);
            if (open_since < 0) {
                gem_new_continuation("pin");
                open_since = gem_commit() ? idle_since : -1;
            } else if (choice >= 96) {
                gem_abort();
                gem_roll_back_continuation(gem_find_continuation("pin"));
                test_commit();
                open_since = -1;
            }
            gem_abort();
            moments[idle_since = round].timestamp = gem_timestamp();
        }
        gem_use(writer);
    }
    ck_assert_int_gt(looks, 30);
}
END_TEST

static int64_t next_millisecond(void)
{
    int64_t now = clock_wall_ms();

    WAIT_UNTIL(clock_wall_ms() > now);
    return now;
}

static void look_at(void *data)
{
    assert_seen(*(struct moment *)data);
}

MISUSE(write_root, gem_set(gem_root(), "x", 1))
MISUSE(write_in_the_past, gem_as_of(gem_timestamp(), write_root, NULL))
MISUSE(look_ahead, gem_as_of(INT64_MAX, write_root, NULL))

START_TEST(retention_keeps_every_time_in_its_period_across_restarts)
{
    struct moment moments[5];
    int64_t times[5];
    uint64_t seed = 3;
    size_t sizes[KEYS] = {0};

    test_stone_settings("retention = 1h\n");
    test_login(GEM_SNAPSHOT);
    test_publish("dict", gem_new_dict());
    for (int i = 0; i < 5; i++) {
        moments[i] = change_at_random(&seed, sizes);
        times[i] = next_millisecond();
    }
    test_kill_stone();
    gem_abort();
    for (int i = 0; i < 5; i++) {
        ck_assert_int_eq(gem_timestamp_of_time(times[i]), moments[i].timestamp);
        assert_seen(moments[i]);
    }
    ck_assert_int_eq(gem_timestamp_of_time(times[0] - 600000), 0);
    ck_assert_int_eq(gem_timestamp_of_time(INT64_MAX), gem_timestamp());
    test_raises(write_in_the_past, NULL, GEM_USAGE_ERROR, "read-only");
    test_raises(look_ahead, NULL, GEM_RANGE_ERROR, "not a timestamp");

    /* What happens while it is off leaves a gap, so turning it on again starts afresh. */
    for (int on = 0; on < 2; on++) {
        test_stone_settings(on ? "retention = 1h\n" : "");
        pid_t supervisor = test_home_pid(test_repository(), "supervisor");
        gem_logout(gem_use(NULL));
        GEMPOOL_OK(test_repository(), "stop");
        WAIT_UNTIL(!test_process_alive(supervisor));
        test_login(GEM_SNAPSHOT);
        change_at_random(&seed, sizes);
        ck_assert_int_eq(gem_timestamp_of_time(times[4]), 0);
        test_raises(look_at, &moments[4], GEM_RANGE_ERROR, "not retained");
    }
}
END_TEST

static void outlast_retention(void *data)
{
    const struct moment *moment = data;
    gem_session *looking = gem_use(NULL);
    char *seen;

    gem_session *other = test_login(GEM_SNAPSHOT);
    WAIT_UNTIL(gem_timestamp_of_time(clock_wall_ms()) > 0 && gem_guard(look_at, NULL, data) != NULL);
    gem_collect(NULL, NULL);
    gem_logout(other);
    gem_use(looking);
    describe(&seen);
    ck_assert_str_eq(seen, moment->expected);
}

START_TEST(history_goes_after_the_period_but_not_from_under_an_open_view)
{
    uint64_t seed = 5;
    size_t sizes[KEYS] = {0};

    test_stone_settings("retention = 2s\n");
    test_login(GEM_SNAPSHOT);
    test_publish("dict", gem_new_dict());
    struct moment moment = change_at_random(&seed, sizes);
    next_millisecond();
    gem_remove(gem_root(), "dict");
    test_commit();
    gem_as_of(moment.timestamp, outlast_retention, &moment);
    WAIT_UNTIL(gem_collect(NULL, NULL).live == 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/history");
    TCase *tests = test_case(suite, "history");

    tcase_add_loop_test(tests, every_retained_view_reads_as_it_did_through_spills_and_crashes, 0, 3);
    tcase_add_test(tests, retention_keeps_every_time_in_its_period_across_restarts);
    tcase_add_test(tests, history_goes_after_the_period_but_not_from_under_an_open_view);
    return suite;
}
