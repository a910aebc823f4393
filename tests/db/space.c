/* Arenas, and a transaction's temporary object space as talloc sees it. */
#include <malloc.h>

#include "tests/support/gem_side.h"

enum {
    MB = 1 << 20
};

static size_t pooled_bytes(void)
{
    return talloc_total_size(transaction_current()->arena);
}

struct carved {
    uint8_t *bytes;
    size_t size;
    uint8_t fill;
    bool pinned;
};

static void check_block(const struct carved *block)
{
    size_t same = 0;

    while (same < block->size && block->bytes[same] == block->fill)
        same++;
    if (same != block->size)
        ck_abort_msg("a block of %zu bytes was overwritten at %zu", block->size, same);
}

static void carve_block(struct arena *arena, struct carved *block, uint64_t *seed)
{
    block->size = test_random(seed, 1U << (3 + test_random(seed, 10)));
    block->bytes = arena_carve(arena, block->size);
    block->fill = (uint8_t)test_random(seed, 256);
    block->pinned = test_random(seed, 50) == 0;
    memset(block->bytes, block->fill, block->size);
    if (block->pinned)
        arena_pin(block->bytes);
}

static void end_block(struct carved *block)
{
    check_block(block);
    if (block->pinned)
        arena_unpin(block->bytes, true);
    else
        arena_free(block->bytes);
    block->bytes = NULL;
}

START_TEST(blocks_never_overlap_and_pinned_ones_outlast_their_arena)
{
    static struct carved blocks[2000];
    const size_t count = sizeof blocks / sizeof *blocks;
    struct arena *arena = arena_new(NULL);
    uint64_t seed = (uint64_t)_i;

    for (int round = 0; round < 6; round++) {
        for (int i = 0; i < 20000; i++) {
            struct carved *block = &blocks[test_random(&seed, (uint32_t)count)];
            if (block->bytes != NULL)
                end_block(block);
            else
                carve_block(arena, block, &seed);
        }
        arena_reset(arena);
        ck_assert_uint_le(arena_size(arena), 4096);
        for (struct carved *block = blocks; block < blocks + count; block++)
            block->bytes = block->pinned ? block->bytes : NULL;
    }
    talloc_free(arena);
    for (struct carved *block = blocks; block < blocks + count; block++) {
        if (block->bytes != NULL)
            end_block(block);
    }
}
END_TEST

START_TEST(new_objects_are_in_the_transactions_pool_and_end_with_it)
{
    test_login(GEM_SNAPSHOT);
    gem_object *list = gem_new_array();
    size_t from_malloc = mallinfo2().uordblks;

    while (gem_space_used() < (size_t)15 * MB) {
        for (int i = 0; i < 100; i++)
            gem_add(list, test_box(i));
    }
    /* The count is true of the pool to within a quarter, and the process has taken little else. */
    ck_assert_uint_gt(pooled_bytes(), gem_space_used() / 4 * 3);
    ck_assert_uint_lt(pooled_bytes(), gem_space_used() / 4 * 5);
    ck_assert_uint_le(mallinfo2().uordblks - from_malloc, pooled_bytes() / 100 * 105);
    /* A few hundred chunks hold over 100,000 keys, writes and records. */
    ck_assert_int_gt(gem_size(list), 20000);
    ck_assert_uint_lt(talloc_total_blocks(transaction_current()->arena), 400);
    gem_abort();
    ck_assert_uint_lt(pooled_bytes(), 8192);
}
END_TEST

START_TEST(the_read_set_is_in_the_pool_and_takes_no_more_for_a_key_read_again)
{
    gem_session *session = test_login(GEM_SERIALIZABLE);
    gem_object *dict = test_publish("dict", gem_new_dict());

    for (int i = 0; i < 10000; i++)
        gem_has(dict, i);

    size_t once = pooled_bytes();
    ck_assert_uint_gt(once, 10000 * sizeof(struct key));
    ck_assert_uint_gt(space_total(session->space), once / 2);
    for (int i = 0; i < 50000; i++)
        gem_has(dict, i % 10000);
    ck_assert_uint_eq(pooled_bytes(), once);
    gem_abort();
    ck_assert_uint_lt(pooled_bytes(), 8192);
    ck_assert_uint_eq(space_total(session->space), 0);
}
END_TEST

START_TEST(overwriting_one_slot_takes_no_more_of_the_pool)
{
    static const char text[3000] = "";

    test_login(GEM_SNAPSHOT);
    gem_object *box = test_box(0);
    for (size_t i = 0; i < 200000; i++) {
        gem_begin_nested();
        gem_set(box, "value", gem_bytes(text, i % sizeof text));
        gem_commit();
    }
    ck_assert_uint_lt(pooled_bytes(), 128 << 10);
}
END_TEST

START_TEST(values_that_all_keep_growing_leave_no_trail_of_old_sizes)
{
    static const char text[1600] = "";

    test_login(GEM_SNAPSHOT);
    gem_object *dict = gem_new_dict();
    for (size_t size = 16; size <= sizeof text; size += 32) {
        for (int i = 0; i < 2000; i++)
            gem_set(dict, i, gem_bytes(text, size));
    }
    ck_assert_uint_lt(pooled_bytes(), gem_space_used() / 2 * 3);
}
END_TEST

START_TEST(a_cursor_keeps_what_it_is_at_through_a_commit)
{
    test_login(GEM_SNAPSHOT);
    gem_object *dict = test_publish("dict", gem_new_dict());
    gem_set(dict, "key", "written");

    gem_cursor *each = gem_scan(dict);
    ck_assert(gem_next(each));
    test_commit();
    for (int i = 0; i < 100; i++)
        gem_set(dict, i, "another");
    ck_assert_str_eq(gem_as_string(gem_cursor_value(each)), "written");
}
END_TEST

static struct transaction *begin_and_write(struct gem_side gem, int key)
{
    static const char text[MB] = "";
    struct transaction *transaction = gem_side_begin(gem, GEM_SNAPSHOT, true);

    gem_set(gem_root(), key, gem_bytes(text, sizeof text));
    return transaction;
}

static size_t total_in_mb(const gem_session *session)
{
    return space_total(session->space) / MB;
}

START_TEST(the_total_has_every_open_transaction_and_the_commits_that_they_keep)
{
    test_login(GEM_SNAPSHOT);
    struct gem_side gem = gem_side_new(true);
    const gem_session *session = gem.session;

    struct transaction *sender = begin_and_write(gem, 1);
    space_set_script_bytes((size_t)3 * MB);
    ck_assert_uint_eq(total_in_mb(session), 4);
    ck_assert_uint_eq(gem_space_used() / MB, 1);

    /* A small commit stays queued, so the stone cannot have accepted it before the keeper begins. */
    gem_remove(gem_root(), 1);
    gem_set(gem_root(), 2, "sent");
    gem_side_submit(gem, sender);
    size_t sent = space_total(session->space);
    ck_assert(sent > 0 && sent < MB);

    struct transaction *keeper = begin_and_write(gem, 3);
    pipeline_await_refusals(gem.pipeline);
    struct transaction *later = begin_and_write(gem, 4);
    ck_assert_ptr_null(later->sent.sent);
    ck_assert_uint_eq(total_in_mb(session), 2);
    gem_side_end(later);

    transaction_use(keeper);
    ck_assert_uint_eq(space_total(session->space), gem_space_used() + sent);
    ck_assert_str_eq(gem_get_string(gem_root(), 2), "sent");
    gem_side_end(keeper);
    ck_assert_uint_eq(space_total(session->space), 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/space");
    TCase *tests = test_case(suite, "space");

    tcase_add_loop_test(tests, blocks_never_overlap_and_pinned_ones_outlast_their_arena, 0, 3);
    tcase_add_test(tests, new_objects_are_in_the_transactions_pool_and_end_with_it);
    tcase_add_test(tests, the_read_set_is_in_the_pool_and_takes_no_more_for_a_key_read_again);
    tcase_add_test(tests, overwriting_one_slot_takes_no_more_of_the_pool);
    tcase_add_test(tests, values_that_all_keep_growing_leave_no_trail_of_old_sizes);
    tcase_add_test(tests, a_cursor_keeps_what_it_is_at_through_a_commit);
    tcase_add_test(tests, the_total_has_every_open_transaction_and_the_commits_that_they_keep);
    return suite;
}
