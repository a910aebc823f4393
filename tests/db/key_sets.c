/* Sets of keys: exact while they fit, and never missing a key when they do not. */
#include "db/wire/key_set.h"
#include "tests/support/objects.h"

/* A small space of keys, numbered in their order: each id has its first key and then three others. */
enum {
    IDS = 40,
    SUBKEYS = 4,
    KEYS = IDS * SUBKEYS
};

static struct key key_numbered(uint32_t number)
{
    static const uint8_t subkeys[SUBKEYS] = {0, 1, 2, 3};

    return (struct key){number / SUBKEYS, &subkeys[number % SUBKEYS], number % SUBKEYS != 0};
}

static struct operation keys_numbered(uint32_t from, uint32_t to)
{
    return assertion_of_range((struct range){key_numbered(from), key_numbered(to)});
}

static bool has(const struct key_set *set, struct key key)
{
    struct operation assertion = assertion_of_key(key);

    return key_set_meets(set, &assertion);
}

static struct key_set *random_set(uint64_t *seed, size_t limit, bool model[KEYS])
{
    struct buffer assertions = {.owner = test_context()};

    for (uint32_t count = test_random(seed, 60); count > 0; count--) {
        uint32_t from = test_random(seed, KEYS - 8);
        bool single = test_random(seed, 3) != 0;
        uint32_t to = from + (single ? 1 : test_random(seed, 8));
        assertions_add(&assertions, single ? assertion_of_key(key_numbered(from)) : keys_numbered(from, to));
        while (from < to)
            model[from++] = true;
    }
    return key_set_new(test_context(), &assertions, limit);
}

START_TEST(a_set_that_fits_has_just_its_keys)
{
    for (uint64_t round = 1, seed = 1; round <= 300; round++) {
        bool model[KEYS] = {0};
        const struct key_set *set = random_set(&seed, KEY_SET_LIMIT, model);
        for (uint32_t key = 0; key + 2 < KEYS; key++) {
            struct operation pair = keys_numbered(key, key + 2);
            if (has(set, key_numbered(key)) != model[key] ||
                key_set_meets(set, &pair) != (model[key] || model[key + 1]))
                ck_abort_msg("round %d: wrong about key %u", (int)round, key);
        }
    }
}

START_TEST(a_set_that_is_cut_down_keeps_every_key)
{
    for (uint64_t round = 1, seed = 2; round <= 300; round++) {
        bool model[KEYS] = {0};
        size_t limit = test_random(&seed, 100);
        const struct key_set *set = random_set(&seed, limit, model);
        ck_assert(set->assertions.size <= limit || set->count == 1);
        for (uint32_t key = 0; key < KEYS; key++) {
            if (model[key] && !has(set, key_numbered(key)))
                ck_abort_msg("round %d: lost key %u", (int)round, key);
        }
    }
}

/* A scan of two runs of rows, which also looks up a key in each of two collections beside them. */
START_TEST(a_scan_past_the_bound_leaves_out_the_collections_and_objects_that_it_did_not_read)
{
    enum {
        OUT = 257,
        ROWS = 1200000,
        GAP = OUT + 1 + ROWS,
        SECOND_RUN = GAP + 1000
    };
    struct buffer assertions = {.owner = test_context()};
    const uint8_t *letters = (const uint8_t *)"abc";

    assertions_add(&assertions, assertion_of_key((struct key){ID_ROOT, letters, 1}));
    assertions_add(&assertions, assertion_of_key(key_of(OUT)));
    assertions_add(&assertions, assertion_of_key((struct key){OUT, letters + 1, 1}));
    for (uint64_t row = 0; row < 2 * ROWS; row++)
        assertions_add(&assertions,
                       assertion_of_key(key_of(row < ROWS ? OUT + 1 + row : SECOND_RUN + row - ROWS)));
    ck_assert_uint_le(assertions.size, 2 * KEY_SET_LIMIT + 16);

    const struct key_set *set = key_set_new(test_context(), &assertions, KEY_SET_LIMIT);
    ck_assert(has(set, key_of(OUT + 1)) && has(set, key_of(GAP - 1)) &&
              has(set, key_of(SECOND_RUN + ROWS - 1)));
    ck_assert(!has(set, (struct key){ID_ROOT, letters + 1, 1}));
    ck_assert(!has(set, (struct key){OUT, letters, 1}) && !has(set, (struct key){OUT, letters + 2, 1}));
    ck_assert(!has(set, key_of(GAP)) && !has(set, key_of(SECOND_RUN - 1)) &&
              !has(set, key_of(SECOND_RUN + ROWS)));
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/key_sets");
    TCase *tests = test_case(suite, "key_sets");

    tcase_add_test(tests, a_set_that_fits_has_just_its_keys);
    tcase_add_test(tests, a_set_that_is_cut_down_keeps_every_key);
    tcase_add_test(tests, a_scan_past_the_bound_leaves_out_the_collections_and_objects_that_it_did_not_read);
    return suite;
}
