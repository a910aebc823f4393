/* The garbage collector, and invariant 7: no dangling references, whatever commits while it runs. */
#include <signal.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/objects/marks.h"
#include "db/transaction/condemned.h"
#include "tests/support/objects.h"

enum {
    RING = 6000 /* more than one block, and more than one commit of deletes */
};

static gem_collection collect(void)
{
    gem_collection result = gem_collect(NULL, NULL);

    ck_assert_int_eq(result.outcome, GEM_COLLECTED);
    return result;
}

/* The array gives marking some breadth. It is one object more than the size. */
static gem_object *new_ring(int size)
{
    gem_object *all = gem_new_array();
    gem_object *first = test_box(0);
    gem_object *last = first;

    for (int i = 1; i < size; i++) {
        gem_object *next = test_box(i);
        gem_set(last, "next", next);
        gem_add(all, next);
        last = next;
    }
    gem_set(last, "next", first);
    gem_set(first, "all", all);
    return first;
}

static void assert_whole_ring(gem_object *first, int size)
{
    gem_object *each = first;

    for (int i = 0; i < size; i++, each = gem_get_object(each, "next")) {
        if (gem_get_int(each, "value") != i)
            ck_abort_msg("link %d is wrong", i);
    }
    ck_assert_ptr_eq(each, first);
    ck_assert_int_eq(gem_size(gem_get_object(first, "all")), size - 1);
}

static void drop(const char *name)
{
    ck_assert(gem_remove(gem_root(), name));
    test_commit();
}

static bool is_under_sentence(void)
{
    return records_get(transaction_for_reading(), SENTENCE_KEY, READ_UNCHECKED) != NULL;
}

static int count_records(void)
{
    struct view *view = &transaction_for_reading()->view;
    struct range range = {key_of(ID_COLLECTOR), KEY_END};
    struct held_key next;
    int count = 0;

    for (struct key key; view_seek(view, range, false, &key) != NULL;) {
        count += key.id != ID_HIGHEST;
        range.from = key_hold_next(&next, key);
    }
    return count;
}

START_TEST(cycles_and_every_kind_are_freed_and_the_reachable_stay)
{
    static char large[100000];

    test_login(GEM_SNAPSHOT);
    for (int copy = 0; copy < 2; copy++) {
        gem_object *kinds = gem_new_dict();
        gem_object *queue = gem_new_queue();
        gem_object *bag = gem_new_bag();
        gem_object *heavy = test_box(0);
        gem_add(queue, test_box(1));
        gem_add(bag, test_box(2));
        gem_new_index(bag, "by value", "value");
        gem_set(heavy, "bytes", gem_bytes(large, sizeof large));
        gem_set(heavy, "behind", test_box(3));
        gem_set(kinds, "queue", queue);
        gem_set(kinds, "bag", bag);
        gem_set(kinds, "heavy", heavy);
        gem_set(kinds, "counter", gem_new_counter());
        gem_set(kinds, "ring", new_ring(2000));
        test_publish(copy == 0 ? "kept" : "dropped", kinds);
    }
    int records = count_records();
    gem_object *dropped = gem_get_object(gem_root(), "dropped");
    drop("dropped");

    gem_collection result = collect();
    ck_assert_int_eq(result.freed, 2010);
    ck_assert_int_eq(result.live, 2010);
    ck_assert_int_eq(count_records(), records / 2);
    ck_assert_ptr_null(gem_find(gem_id(dropped)));

    gem_object *kept = gem_get_object(gem_root(), "kept");
    assert_whole_ring(gem_get_object(kept, "ring"), 2000);
    ck_assert_int_eq(gem_get_int(gem_get_object(gem_get_object(kept, "heavy"), "behind"), "value"), 3);
    ck_assert_ptr_nonnull(gem_get_object(gem_index(gem_get_object(kept, "bag"), "by value"), 2));
    ck_assert_int_eq(gem_get_int(gem_as_object(gem_queue_peek(gem_get_object(kept, "queue"))), "value"), 1);
    ck_assert_str_eq(GEMPOOL_OK(test_repository(), "collect"), "freed 0 objects, kept 2010\n");
}
END_TEST

START_TEST(what_an_old_view_can_reach_is_kept_for_it)
{
    if (_i == 1)
        test_stone_settings("history-memory = 64K\n");

    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *holder = test_publish("holder", gem_new_dict());
    for (int i = 0; i < 2000; i++)
        gem_set(holder, i, test_box(i));
    test_commit();

    gem_session *old = test_login(GEM_SNAPSHOT);
    gem_use(writer);
    for (int i = 0; i < 2000; i++)
        gem_remove(holder, i);
    test_commit();
    ck_assert_int_eq(collect().freed, 0);

    gem_use(old);
    test_publish("rescued", gem_get_object(holder, 7));
    gem_use(writer);
    ck_assert_int_eq(collect().freed, 1999);
    ck_assert_int_eq(gem_get_int(gem_get_object(gem_root(), "rescued"), "value"), 7);
}
END_TEST

struct meddling {
    int steps_left;
    gem_object *ring;
    bool tried;
    bool linked;
};

static void link_again(void *data)
{
    struct meddling *meddling = data;

    gem_begin();
    gem_set(gem_root(), "ring", meddling->ring);
    meddling->linked = gem_commit();
}

static bool meddle(void *data)
{
    struct meddling *meddling = data;

    if (meddling->steps_left-- == 0) {
        const gem_exception *exception = gem_guard(link_again, NULL, data);
        ck_assert(exception == NULL || gem_exception_is(exception, GEM_DEAD_OBJECT));
        gem_abort();
        meddling->tried = true;
    }
    return true;
}

START_TEST(garbage_linked_again_at_any_step_is_either_whole_or_refused)
{
    int linked = 0;
    int refused = 0;

    test_login(GEM_SNAPSHOT);
    for (int step = 0;; step++) {
        struct meddling meddling = {.steps_left = step, .ring = test_publish("ring", new_ring(RING))};
        drop("ring");

        gem_collection result = gem_collect(meddle, &meddling);
        if (!meddling.tried)
            break;
        ck_assert_int_eq(result.freed, meddling.linked ? 0 : RING + 1);
        ck_assert_int_eq(result.live, meddling.linked ? RING + 1 : 0);
        if (meddling.linked) {
            assert_whole_ring(meddling.ring, RING);
            drop("ring");
            collect();
        }
        linked += meddling.linked;
        refused += !meddling.linked;
    }
    ck_assert_int_ge(linked, 3);
    ck_assert_int_ge(refused, 2);
}
END_TEST

/* Moves every traveller to another of the holders, so that each is always reachable by just one reference. */
static bool shuffle(void *data)
{
    gem_begin();
    gem_object *holders = gem_get_object(gem_root(), "holders");
    gem_object *places = gem_get_object(gem_root(), "places");

    for (int i = 0; i < gem_size(places); i++) {
        gem_object *from = gem_get_object(holders, gem_get_int(places, i));
        gem_object *traveller = gem_get_object(from, i);
        gem_remove(from, i);
        gem_set(places, i, test_random(data, (uint32_t)gem_size(holders)));
        gem_set(gem_get_object(holders, gem_get_int(places, i)), i, traveller);
        gem_set(traveller, "luggage", test_box(i));
    }
    test_commit();
    return true;
}

START_TEST(objects_moved_while_it_marks_are_not_lost)
{
    uint64_t seed = 7;

    test_login(GEM_SNAPSHOT);
    gem_object *holders = test_publish("holders", gem_new_array());
    gem_object *places = test_publish("places", gem_new_array());
    for (int i = 0; i < 3000; i++)
        gem_add(holders, gem_new_dict());
    for (int i = 0; i < 50; i++) {
        gem_add(places, i);
        gem_set(gem_get_object(holders, i), i, test_box(i));
    }
    test_commit();

    gem_collect(shuffle, &seed);
    ck_assert_int_gt(gem_collect(shuffle, &seed).freed, 0);
    for (int i = 0; i < 50; i++) {
        gem_object *traveller = gem_get_object(gem_get_object(holders, gem_get_int(places, i)), i);
        ck_assert_int_eq(gem_get_int(traveller, "value"), i);
        ck_assert_int_eq(gem_get_int(gem_get_object(traveller, "luggage"), "value"), i);
    }
}
END_TEST

static bool die_at_step(void *data)
{
    if ((*(int *)data)-- == 0)
        raise(SIGKILL);
    return true;
}

static void collect_and_die(int step)
{
    test_login(GEM_SNAPSHOT);
    gem_collect(die_at_step, &step);
}

START_TEST(a_collector_killed_at_any_step_leaves_nothing_dangling)
{
    int status = SIGKILL;
    int under_sentence = 0;

    test_login(GEM_SNAPSHOT);
    gem_object *kept = test_publish("kept", new_ring(100));
    int records = count_records();
    for (int step = 0; status != 0; step++) {
        struct meddling meddling = {.ring = test_publish("ring", new_ring(RING))};
        gem_object *last = gem_get_object(gem_get_object(meddling.ring, "all"), RING - 2);
        drop("ring");
        waitpid(test_fork(collect_and_die, step), &status, 0);
        gem_abort();
        if (is_under_sentence()) {
            under_sentence++;
            test_kill_stone();
            gem_abort();
            ck_assert_ptr_null(gem_find(gem_id(last)));
            meddling.ring = last;
            meddle(&meddling);
            ck_assert(!meddling.linked);
        } else if (gem_find(gem_id(last)) != NULL) {
            assert_whole_ring(meddling.ring, RING);
        }
        WAIT_UNTIL(gem_collect(NULL, NULL).outcome == GEM_COLLECTED);
        ck_assert_int_eq(count_records(), records);
    }
    ck_assert_int_ge(under_sentence, 2);
    assert_whole_ring(kept, 100);
}
END_TEST

MISUSE(commit, gem_commit())

START_TEST(an_old_handle_cannot_bring_back_a_collected_object)
{
    gem_session *collector = test_login(GEM_SNAPSHOT);
    gem_object *box = test_publish("box", test_box(1));
    gem_object *counter = test_publish("counter", gem_new_counter());
    drop("box");
    drop("counter");

    gem_session *refers = test_login(GEM_SNAPSHOT);
    gem_set(gem_root(), "again", box);
    gem_session *writes = test_login(GEM_SNAPSHOT);
    gem_counter_add(counter, 1);
    gem_session *carries = test_login(GEM_SNAPSHOT);
    gem_set_mode(GEM_MANUAL);
    gem_object *carried = test_box(2);
    gem_set(carried, "box", box);
    gem_session *continues = test_login(GEM_SNAPSHOT);
    gem_object *unlinked = test_box(3);
    gem_set(unlinked, "box", box);
    ck_assert_int_eq(gem_lock(box, GEM_READ_LOCK), GEM_GRANTED);

    gem_use(collector);
    ck_assert_int_eq(collect().freed, 2);
    gem_use(refers);
    ck_assert(!gem_commit());
    ck_assert_ptr_eq(gem_conflict_object_at(0), box);
    gem_use(writes);
    ck_assert(!gem_commit());
    gem_use(carries);
    gem_begin();
    gem_set(gem_root(), "carried", carried);
    test_raises(commit, NULL, GEM_DEAD_OBJECT, "has been collected");
    gem_use(continues);
    ck_assert(gem_continue());
    gem_set(gem_root(), "unlinked", unlinked);
    test_raises(commit, NULL, GEM_DEAD_OBJECT, "has been collected");
}
END_TEST

static bool try_another(void *data)
{
    *(gem_collection *)data = gem_collect(NULL, NULL);
    return false;
}

static bool kill_stone(void *data)
{
    (void)data;
    test_kill_stone();
    return true;
}

MISUSE(collect_without_stone, gem_collect(kill_stone, NULL))

START_TEST(there_is_one_collector_at_a_time_and_it_can_be_stopped)
{
    gem_collection other;

    test_login(GEM_SNAPSHOT);
    test_publish("box", test_box(1));
    drop("box");
    ck_assert_int_eq(gem_collect(try_another, &other).outcome, GEM_COLLECTION_STOPPED);
    ck_assert_int_eq(other.outcome, GEM_COLLECTOR_BUSY);
    test_raises(collect_without_stone, NULL, GEM_REPOSITORY_ERROR, "stone");
    ck_assert_int_eq(gem_transaction_level(), 1);
    ck_assert_int_eq(collect().freed, 1);
}
END_TEST

static int64_t size_on_disk(void)
{
    struct stat file;

    /* Recovery writes out every page. */
    test_kill_stone();
    gem_abort();
    ck_assert_int_eq(stat(test_format("%s/data/records.db", test_repository()->path), &file), 0);
    return file.st_size;
}

START_TEST(under_steady_create_and_drop_the_size_levels_off)
{
    int64_t early = 0;

    test_login(GEM_SNAPSHOT);
    for (int round = 0; round < 12; round++) {
        test_publish("ring", new_ring(RING));
        collect();
        if (round == 2)
            early = size_on_disk();
    }
    ck_assert_int_gt(early, RING * 20L);
    ck_assert_int_le(size_on_disk(), early * 5 / 4);
}
END_TEST

START_TEST(instances_are_found_in_order_among_stored_and_new_objects)
{
    int64_t count = 0;

    test_login(GEM_SNAPSHOT);
    gem_object *all = test_publish("all", gem_new_array());
    for (int i = 0; i < 3000; i++) {
        gem_object *object = gem_new_object(i % 3 == 0 ? "Wanted" : "Want");
        gem_set(object, "number", i);
        gem_add(all, object);
        if (i == 2500)
            test_commit();
    }
    for (gem_object *each = NULL; (each = gem_next_instance("Wanted", gem_id(each))) != NULL; count++)
        ck_assert_int_eq(gem_get_int(each, "number"), count * 3);
    ck_assert_int_eq(count, 1000);
    ck_assert_ptr_null(gem_next_instance("Array", 0));
    ck_assert_ptr_null(gem_next_instance("Wanted", UINT64_MAX));
}
END_TEST

START_TEST(a_loop_over_instances_that_commits_finds_those_made_meanwhile)
{
    int count = 0;

    test_login(GEM_SNAPSHOT);
    test_publish("first", gem_new_object("Wanted"));
    test_publish("gone", gem_new_object("Wanted"));
    test_publish("other", gem_new_object("Other"));
    gem_remove(gem_root(), "gone");
    for (gem_object *each = NULL; (each = gem_next_instance("Wanted", gem_id(each))) != NULL; count++) {
        ck_assert_ptr_nonnull(gem_next_instance("Other", 0));
        if (count == 0)
            gem_set(gem_root(), "later", gem_new_object("Wanted"));
        test_commit();
    }
    ck_assert_int_eq(count, 2);
}
END_TEST

START_TEST(marks_far_beyond_their_memory_are_all_kept)
{
    struct marks *marks = marks_new(test_context(), test_folder(), 8192);
    uint64_t sum = 0;

    for (uint64_t i = 0; i < 6000; i++)
        marks_add(marks, i % 3000 * 100003);
    ck_assert_uint_lt(talloc_total_size(marks), 32768);
    ck_assert_uint_eq(marks_untaken(marks), 3000);
    while (marks_untaken(marks) > 0) {
        uint64_t id = marks_take(marks);
        ck_assert(marks_have(marks, id) && !marks_have(marks, id + 1));
        sum += id;
    }
    ck_assert_uint_eq(sum, 2999UL * 3000 / 2 * 100003);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/collector");
    TCase *tests = test_case(suite, "collector");

    tcase_add_test(tests, cycles_and_every_kind_are_freed_and_the_reachable_stay);
    tcase_add_loop_test(tests, what_an_old_view_can_reach_is_kept_for_it, 0, 2);
    tcase_add_test(tests, garbage_linked_again_at_any_step_is_either_whole_or_refused);
    tcase_add_test(tests, objects_moved_while_it_marks_are_not_lost);
    tcase_add_test(tests, a_collector_killed_at_any_step_leaves_nothing_dangling);
    tcase_add_test(tests, an_old_handle_cannot_bring_back_a_collected_object);
    tcase_add_test(tests, there_is_one_collector_at_a_time_and_it_can_be_stopped);
    tcase_add_test(tests, under_steady_create_and_drop_the_size_levels_off);
    tcase_add_test(tests, instances_are_found_in_order_among_stored_and_new_objects);
    tcase_add_test(tests, a_loop_over_instances_that_commits_finds_those_made_meanwhile);
    tcase_add_test(tests, marks_far_beyond_their_memory_are_all_kept);
    return suite;
}
