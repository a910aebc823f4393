/* The checker, on small histories whose faults are known. */
#include "tests/support/suite.h"
#include "tests/torture/checker.h"

#define A(name) (1U << ANOMALY_##name)

static const struct {
    const char *name;
    unsigned serializable; /* the anomalies that each isolation finds */
    unsigned snapshot;
    const char *history;
} cases[] = {
    {"nothing", 0, 0, ""},
    {"one after another", 0, 0, "1 2 ok r0: a0:1 r0:1 a0:2\n3 4 ok r0:1,2 a1:3\n9 9 final r0:1,2 r1:3"},
    {"an overlapping read may miss a write", 0, 0, "1 3 ok a0:1\n2 4 ok r0:\n9 9 final r0:1"},
    {"so may one that began in the same tick", 0, 0, "1 3 ok a0:1\n3 4 ok r0:\n9 9 final r0:1"},
    {"unknown and absent", 0, 0, "1 2 unknown a0:1 a1:2\n9 9 final r0: r1:"},
    {"unknown, and late", 0, 0, "1 2 unknown a0:1 r1:\n3 4 ok r0: a1:2\n9 9 final r0:1 r1:2"},
    {"failed and absent", 0, 0, "1 2 failed a0:1\n9 9 final r0:"},

    {"lost", A(LOST), A(LOST), "1 2 ok a0:1\n3 4 ok a0:2\n9 9 final r0:2"},
    {"applied twice", A(TWICE), A(TWICE), "1 2 unknown a0:1\n9 9 final r0:1,1"},
    {"vanished", A(VANISHED), A(VANISHED), "1 2 unknown a0:1\n3 4 ok r0:1\n9 9 final r0:"},
    {"reordered", A(VANISHED), A(VANISHED), "1 5 ok a0:1\n1 5 ok a0:2\n3 4 ok r0:2,1\n9 9 final r0:1,2"},
    {"an aborted read, G1a", A(VANISHED), A(VANISHED), "1 5 failed a0:1\n3 4 ok r0:1\n9 9 final r0:"},
    {"aborted and kept", A(ABORTED), A(ABORTED), "1 2 failed a0:1\n9 9 final r0:1"},
    {"invented", A(INVENTED), A(INVENTED), "9 9 final r0:7"},
    {"in the wrong list", A(INVENTED), A(INVENTED), "1 2 unknown a0:1\n9 9 final r0: r1:1"},
    {"half a commit", A(TORN), A(TORN), "1 2 unknown a0:1 a1:2\n9 9 final r0:1 r1:"},
    {"its appends swapped", A(TORN), A(TORN), "1 2 ok a0:1 a0:2\n9 9 final r0:2,1"},
    {"its own append missed", A(OWN_WRITE), A(OWN_WRITE), "1 2 ok a0:1 r0:\n9 9 final r0:1"},
    {"its own append foreseen", A(OWN_WRITE), A(OWN_WRITE), "1 2 ok r0:1 a0:1\n9 9 final r0:1"},
    {"no final read", A(UNREAD), A(UNREAD), "1 2 ok a0:1"},

    {"stale", A(STALE) | A(CYCLE), A(STALE) | A(CYCLE), "1 2 ok a0:1\n3 4 ok r0:\n9 9 final r0:1"},
    {"older than an earlier read", A(STALE) | A(CYCLE), A(STALE) | A(CYCLE),
     "1 8 unknown a0:1\n1 8 unknown a0:2\n2 3 ok r0:1,2\n4 5 ok r0:\n9 9 final r0:1,2"},
    {"appended against the clock", A(CYCLE), A(CYCLE), "1 2 ok a0:1\n3 4 ok a0:2\n9 9 final r0:2,1"},
    {"read before it was asked for", A(CYCLE), A(CYCLE), "1 2 ok r0:1\n3 4 unknown a0:1\n9 9 final r0:1"},
    {"a write cycle, G0", A(CYCLE), A(CYCLE), "1 5 ok a0:1 a1:2\n1 5 ok a0:3 a1:4\n9 9 final r0:1,3 r1:4,2"},
    {"an intermediate read, G1b", A(CYCLE), A(CYCLE), "1 5 ok a0:1 a0:2\n1 5 ok r0:1\n9 9 final r0:1,2"},
    {"circular flow, G1c", A(CYCLE), A(CYCLE), "1 5 ok a0:1 r1:2\n1 5 ok a1:2 r0:1\n9 9 final r0:1 r1:2"},
    {"a lost update, P4", A(CYCLE), A(CYCLE), "1 5 ok r0: a0:1\n1 5 ok r0: a0:2\n9 9 final r0:1,2"},
    {"a read that does not repeat", A(CYCLE), A(CYCLE), "1 5 ok a0:1\n1 5 ok r0: r0:1\n9 9 final r0:1"},
    {"read skew, G-single", A(CYCLE), A(CYCLE), "1 5 ok a0:1 a1:2\n1 5 ok r0: r1:2\n9 9 final r0:1 r1:2"},
    {"a long fork", A(CYCLE), A(CYCLE),
     "1 5 ok a0:1\n1 5 ok a1:2\n1 5 ok r0:1 r1:\n1 5 ok r0: r1:2\n9 9 final r0:1 r1:2"},
    {"write skew, G2-item", A(CYCLE), 0, "1 5 ok r0: a1:1\n1 5 ok r1: a0:2\n9 9 final r0:2 r1:1"},
    {"the read-only anomaly", A(CYCLE), 0,
     "1 8 ok r0: r1: a0:1\n2 3 ok a1:2\n4 5 ok r0: r1:2\n9 9 final r0:1 r1:2"},
};

static void expect(int number, gem_isolation isolation, unsigned expected)
{
    struct findings findings = history_check(history_parse(test_context(), cases[number].history), isolation);

    for (int anomaly = 0; anomaly < ANOMALY_COUNT; anomaly++) {
        bool wanted = (expected >> anomaly & 1) != 0;
        ck_assert_msg((findings.anomalies[anomaly] > 0) == wanted, "%s: \"%s\" was %s: %s",
                      cases[number].name, anomaly_names[anomaly], wanted ? "missed" : "found",
                      findings.report);
    }
    ck_assert_int_eq(findings.report[0] == '\0', expected == 0);
}

START_TEST(each_history_has_just_its_own_anomalies)
{
    expect(_i, GEM_SERIALIZABLE, cases[_i].serializable);
    expect(_i, GEM_SNAPSHOT, cases[_i].snapshot);
}
END_TEST

START_TEST(a_cycle_is_reported_with_its_transactions)
{
    const struct history *history = history_parse(
        test_context(), "1 5 ok r0: a1:1\n1 5 ok r1: a0:2\n1 2 unknown a2:3\n9 9 final r0:2 r1:1 r2:3\n");
    struct findings findings = history_check(history, GEM_SERIALIZABLE);

    ck_assert_str_eq(findings.report, "dependency cycle: \n"
                                      "    1 5 ok r0: a1:1\n"
                                      "        missed an append of\n"
                                      "    1 5 ok r1: a0:2\n"
                                      "        missed an append of the first\n");
    ck_assert_uint_eq(findings.fates[FATE_OK], 2);
    ck_assert_uint_eq(findings.landed, 1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("anomalies");
    TCase *tests = test_case(suite, "anomalies");

    tcase_add_loop_test(tests, each_history_has_just_its_own_anomalies, 0, sizeof cases / sizeof cases[0]);
    tcase_add_test(tests, a_cycle_is_reported_with_its_transactions);
    return suite;
}
