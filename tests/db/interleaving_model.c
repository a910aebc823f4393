/* The rules that interleaving.c holds a gem's session and the stone to. */
#include "tests/db/interleaving.h"
#include "tests/support/suite.h"

struct accepted {
    int64_t world[UNITS]; /* after it */
    uint64_t units;
    uint64_t sequence; /* 0 if it is not the gem's */
};

struct sent_by_gem {
    struct model_transaction transaction;
    enum outcome outcome;
    int place;    /* among the accepted; 0 if it was refused, or wrote nothing */
    int reached;  /* how many had been accepted once it was judged */
    bool refused; /* as far as the gem knows */
    bool heard;
};

static struct accepted accepted[COMMIT_ROOM];
static struct sent_by_gem sent[COMMIT_ROOM];
static int accepted_count;
static int acknowledged;
static int refusals_heard;
static uint64_t last_sequence;

static void depend_on(struct model_transaction *transaction, uint64_t sequence)
{
    for (int i = 0; i < transaction->dependency_count; i++) {
        if (transaction->dependencies[i] == sequence)
            return;
    }
    ck_assert_int_lt(transaction->dependency_count, DEPENDENCY_ROOM);
    transaction->dependencies[transaction->dependency_count++] = sequence;
}

int64_t model_get(struct model_transaction *transaction, int unit, bool asserted)
{
    int64_t value = transaction->changes.values[unit];

    if (unit < FIRST_SUM && (transaction->changes.units & BIT(unit)) != 0)
        return value;
    transaction->reads |= asserted ? BIT(unit) : 0;
    for (uint64_t each = transaction->through; each > transaction->after; each--) {
        const struct changes *changes = &sent[each].transaction.changes;
        if (sent[each].refused || (changes->units & BIT(unit)) == 0)
            continue;
        depend_on(transaction, each);
        value += changes->values[unit];
        if (unit < FIRST_SUM)
            return value;
    }
    return value + accepted[transaction->view].world[unit];
}

int model_seek(struct model_transaction *transaction, int from, int to)
{
    for (int unit = from;; unit += from < to ? 1 : -1) {
        transaction->reads |= BIT(unit);
        if (model_get(transaction, unit, false) != 0)
            return unit;
        if (unit == to)
            return -1;
    }
}

bool model_is_doomed(const struct model_transaction *transaction)
{
    bool doomed = false;

    for (int i = 0; i < transaction->dependency_count; i++)
        doomed |= sent[transaction->dependencies[i]].refused;
    return doomed;
}

bool model_has_sent_between(int view, int later_view)
{
    for (int place = view + 1; place <= later_view; place++) {
        if (accepted[place].sequence != 0)
            return true;
    }
    return false;
}

static enum outcome judge(const struct model_transaction *transaction)
{
    bool checks_reads =
        transaction->dependency_count > 0 || (transaction->serializable && transaction->changes.units != 0);
    uint64_t checked =
        (transaction->changes.units & (BIT(FIRST_SUM) - 1)) | (checks_reads ? transaction->reads : 0);

    for (int i = 0; i < transaction->dependency_count; i++) {
        if (sent[transaction->dependencies[i]].outcome != OUTCOME_ACCEPTED)
            return OUTCOME_DEPENDENCY;
    }
    for (int place = transaction->view + 1; place <= accepted_count; place++) {
        bool seen =
            accepted[place].sequence > transaction->after && accepted[place].sequence <= transaction->through;
        if (!seen && (accepted[place].units & checked) != 0)
            return OUTCOME_CONFLICT;
    }
    return OUTCOME_ACCEPTED;
}

static void apply(const struct changes *changes, uint64_t sequence)
{
    ck_assert_int_lt(++accepted_count, COMMIT_ROOM);

    struct accepted *next = &accepted[accepted_count];
    *next = next[-1];
    next->units = changes->units;
    next->sequence = sequence;
    for (int unit = 0; unit < UNITS; unit++) {
        if ((changes->units & BIT(unit)) != 0)
            next->world[unit] = changes->values[unit] + (unit >= FIRST_SUM ? next->world[unit] : 0);
    }
}

enum outcome model_commit(const struct model_transaction *transaction, uint64_t sequence)
{
    enum outcome outcome = judge(transaction);
    bool writes = outcome == OUTCOME_ACCEPTED && transaction->changes.units != 0;

    if (writes)
        apply(&transaction->changes, sequence);
    if (sequence == 0) {
        acknowledged = writes ? accepted_count : acknowledged;
        return outcome;
    }
    ck_assert_uint_lt(sequence, COMMIT_ROOM);
    sent[sequence] = (struct sent_by_gem){*transaction,   outcome, writes ? accepted_count : 0,
                                          accepted_count, false,   false};
    last_sequence = sequence;
    return outcome;
}

enum outcome model_hear(uint64_t sequence)
{
    struct sent_by_gem *heard = &sent[sequence];

    heard->heard = true;
    if (heard->outcome == OUTCOME_ACCEPTED) {
        acknowledged = heard->reached > acknowledged ? heard->reached : acknowledged;
        return OUTCOME_ACCEPTED;
    }
    refusals_heard++;
    heard->refused = true;
    for (uint64_t each = sequence + 1; each <= last_sequence; each++)
        sent[each].refused |= model_is_doomed(&sent[each].transaction);
    return heard->outcome;
}

bool model_is_certain(void)
{
    for (const struct sent_by_gem *each = &sent[last_sequence]; each > sent; each--) {
        bool is_certain = each->heard || !each->refused;
        for (int i = 0; !is_certain && i < each->transaction.dependency_count; i++) {
            const struct sent_by_gem *dependency = &sent[each->transaction.dependencies[i]];
            is_certain = dependency->heard && dependency->refused;
        }
        if (!is_certain)
            return false;
    }
    return true;
}

void model_recover(uint64_t sequence, bool landed)
{
    struct sent_by_gem *commit = &sent[sequence];

    /* Commits are lost only from the end, and never one that was acknowledged. */
    if (landed) {
        ck_assert_int_eq(commit->outcome, OUTCOME_ACCEPTED);
        ck_assert_int_le(commit->place, accepted_count);
    } else if (commit->place != 0 && commit->place <= accepted_count) {
        ck_assert_int_gt(commit->place, acknowledged);
        accepted_count = commit->place - 1;
    }
    commit->refused = !landed;
    commit->heard = true;
}

int model_accepted(void)
{
    return accepted_count;
}

int model_acknowledged(void)
{
    return acknowledged;
}

int model_refusals_heard(void)
{
    return refusals_heard;
}
