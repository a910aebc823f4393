/* Encodings, receipts and ordered maps. */
#include "db/core/value.h"
#include "db/wire/keymap.h"
#include "db/wire/message.h"
#include "db/wire/record.h"
#include "tests/support/objects.h"

START_TEST(a_record_has_the_documented_bytes)
{
    static const uint8_t expected[] = {0, 1, 2, 3,   3, 4, 0x3f, 0xf8, 0, 0, 0,    0, 0,
                                       0, 5, 1, 'a', 0, 6, 1,    0xff, 0, 7, 0xac, 2};
    const gem_value values[] = {
        gem_nil(),       gem_bool(false), gem_bool(true),       gem_int(-2),
        gem_double(1.5), gem_string("a"), gem_bytes("\xff", 1), gem_reference(handle_of(300))};
    struct buffer record = {.owner = test_context()};

    for (size_t i = 0; i < sizeof values / sizeof *values; i++)
        write_value(&record, values[i]);
    ck_assert_uint_eq(record.size, sizeof expected);
    ck_assert_mem_eq(record.data, expected, sizeof expected);

    struct reader reader = reader_of(buffer_slice(&record));
    for (size_t i = 0; i < sizeof values / sizeof *values; i++)
        ck_assert(gem_equal(read_value(&reader), values[i]));
    ck_assert(!record_well_formed((struct slice){expected, sizeof expected - 1}));
    ck_assert(!record_well_formed((struct slice){(const uint8_t *)"\5\1ab", 4}));
}

static int compare(struct slice a, struct slice b)
{
    int order = key_compare((struct key){0, a.data, a.size}, (struct key){0, b.data, b.size});

    return (order > 0) - (order < 0);
}

START_TEST(terminated_bytes_keep_their_order_whatever_follows)
{
    uint64_t seed = 1;

    for (int round = 0; round < 2000; round++) {
        uint8_t plain[2][4];
        uint8_t back[4];
        struct slice sides[2];
        struct buffer spelt[2] = {{.owner = test_context()}, {.owner = test_context()}};
        for (int side = 0; side < 2; side++) {
            sides[side] = (struct slice){plain[side], test_random(&seed, 5)};
            for (size_t i = 0; i < 4; i++)
                plain[side][i] = (uint8_t)(test_random(&seed, 3) - 1);
            write_terminated(&spelt[side], sides[side]);
            buffer_add_byte(&spelt[side], (uint8_t)test_random(&seed, 256));
        }
        if (compare(sides[0], sides[1]) != 0)
            ck_assert_int_eq(compare(buffer_slice(&spelt[0]), buffer_slice(&spelt[1])),
                             compare(sides[0], sides[1]));

        struct reader reader = reader_of(buffer_slice(&spelt[0]));
        ck_assert_int_eq(compare((struct slice){back, read_terminated(&reader, back, sizeof back)}, sides[0]),
                         0);
    }
}

START_TEST(invariant_4_a_receipt_tells_landed_from_skipped_across_its_window)
{
    struct receipt receipt = {0};

    for (uint64_t sequence = 1; sequence <= COMMIT_WINDOW; sequence++)
        receipt_note(&receipt, sequence, sequence != 300);
    receipt_note(&receipt, COMMIT_WINDOW + 10, true);
    ck_assert(receipt_has(&receipt, 11));
    ck_assert(!receipt_has(&receipt, 10));
    ck_assert(!receipt_has(&receipt, 300));
    ck_assert(!receipt_has(&receipt, COMMIT_WINDOW + 5));
    ck_assert(receipt_has(&receipt, COMMIT_WINDOW + 10));
    ck_assert(!receipt_has(&receipt, COMMIT_WINDOW + 11));
}

/* Subkeys of 0 to 19 bytes cross the hash's 8-byte steps, and differ only in their size or last byte. */
static struct key numbered_key(uint8_t room[20], uint32_t number)
{
    size_t size = number % 20;

    memset(room, 0, 20);
    if (size == 0)
        return key_of(number);
    room[size - 1] = number / 20 % 4;
    return (struct key){number / 80, room, size};
}

START_TEST(a_keymap_finds_just_what_it_holds_as_it_grows_and_shrinks)
{
    static struct keynode *held[4000];
    struct keymap map = {0};
    uint64_t random = 1;
    uint8_t room[20];

    for (uint32_t step = 0; step < 200000; step++) {
        uint32_t number = test_random(&random, 4000);
        struct key key = numbered_key(room, number);
        bool growing = step / 50000 % 2 == 0;

        if (keymap_find(&map, key) != held[number])
            ck_abort_msg("step %u: wrong about key %u", step, number);
        if (growing && held[number] == NULL) {
            held[number] = keymap_add(&map, key, sizeof(struct keynode));
        } else if (!growing && held[number] != NULL) {
            keymap_delete(&map, held[number]);
            held[number] = NULL;
        }
    }
    for (struct keynode *node; (node = keymap_first(&map)) != NULL;)
        keymap_delete(&map, node);
    ck_assert_ptr_null(map.buckets);
}

START_TEST(a_keymap_keeps_its_order_through_runs_of_ascending_keys)
{
    static bool held[3000];
    struct keymap map = {.keeps_index = true};
    uint64_t random = 3;

    for (int run = 0; run < 2000; run++) {
        uint32_t stride = 1 + test_random(&random, 5);
        bool adding = test_random(&random, 2) == 0;
        for (uint32_t id = test_random(&random, 2700), end = id + 300; id < end; id += stride) {
            if (adding && !held[id])
                keymap_add(&map, key_of(id), sizeof(struct keynode));
            else if (!adding && held[id])
                keymap_delete(&map, keymap_find(&map, key_of(id)));
            held[id] = adding;
        }

        struct keynode *node = keymap_first(&map);
        for (uint32_t id = 0; id < 3000; id++) {
            if (held[id] != (node != NULL && node->key.id == id))
                ck_abort_msg("run %d: wrong about key %u", run, id);
            node = held[id] ? keymap_next(node) : node;
        }
    }
    keymap_clear(&map, NULL);
}

START_TEST(a_stamped_keymap_scans_just_what_is_above_a_stamp)
{
    struct keymap map = {.stamped = true};
    uint64_t random = 2;

    for (uint32_t step = 1; step < 20000; step++) {
        struct key key = key_of(test_random(&random, 300));
        struct stamped_node *node = keymap_find(&map, key);
        if (node != NULL && test_random(&random, 2) == 0)
            keymap_delete(&map, node);
        else
            keymap_stamp(node != NULL ? node : keymap_add(&map, key, sizeof *node), step);

        struct range range = {key_of(test_random(&random, 150)), key_of(100 + test_random(&random, 250))};
        bool reverse = step % 2 == 0;
        uint64_t floor = step - test_random(&random, step < 400 ? step : 400);
        struct stamped_node *found = keymap_start_above(&map, range, reverse, floor);
        for (node = keymap_start(&map, range, reverse); node != NULL;
             node = keymap_step(node, range, reverse)) {
            if ((node->stamp > floor) != (node == found))
                ck_abort_msg("step %u: wrong about key %d", step, (int)node->node.key.id);
            if (node == found)
                found = keymap_step_above(found, range, reverse, floor);
        }
        if (found != NULL)
            ck_abort_msg("step %u: found a key outside the range", step);
    }
    keymap_clear(&map, NULL);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/wire");
    TCase *tests = test_case(suite, "wire");

    tcase_add_test(tests, a_record_has_the_documented_bytes);
    tcase_add_test(tests, terminated_bytes_keep_their_order_whatever_follows);
    tcase_add_test(tests, invariant_4_a_receipt_tells_landed_from_skipped_across_its_window);
    tcase_add_test(tests, a_keymap_finds_just_what_it_holds_as_it_grows_and_shrinks);
    tcase_add_test(tests, a_keymap_keeps_its_order_through_runs_of_ascending_keys);
    tcase_add_test(tests, a_stamped_keymap_scans_just_what_is_above_a_stamp);
    return suite;
}
