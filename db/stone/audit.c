/* In debug builds, checks the stone's state against the rules of db/stone/README.md after each turn. */
#include "db/core/audit.h"

#include "db/stone/stone.h"

/* Rule 1. */
static void audit_commit_numbers(const struct stone *stone)
{
    AUDIT(stone->durable <= stone->batched && stone->batched <= stone->newest);
    AUDIT(writer_idle_batch(stone->writer) == NULL || stone->durable == stone->batched);
    AUDIT(stone->numbers->durable == stone->durable && stone->numbers->newest == stone->newest);
    AUDIT(cache_shared(stone->cache)->header->newest == stone->newest);
}

/* Rule 2. The other half, that none is sent early, is required where verdicts are sent. */
static void audit_verdicts(const struct client *client)
{
    const struct acceptance *waiting = (const struct acceptance *)client->acceptances.data;

    for (size_t i = 0; i < client->acceptances.size / sizeof *waiting; i++) {
        AUDIT(client->stone->durable < waiting[i].commit && waiting[i].commit <= client->stone->newest);
        AUDIT(i == 0 ||
              (waiting[i - 1].sequence < waiting[i].sequence && waiting[i - 1].commit <= waiting[i].commit));
    }
}

/* Rule 7. */
static void audit_receipt(const struct client *client)
{
    AUDIT(client->receipt->in_use && client->receipt->commit <= client->stone->newest);
    for (const struct client *other = TAILQ_NEXT(client, link); other != NULL;
         other = TAILQ_NEXT(other, link))
        AUDIT(other->receipt == NULL || other->receipt->token != client->receipt->token);
}

/* Rule 8. */
static void audit_usage(const struct history_usage *usage)
{
    uint64_t total = 0;

    for (size_t i = 0; i < usage->count; i++) {
        AUDIT(usage->buckets[i].first <= usage->buckets[i].last && usage->buckets[i].bytes > 0);
        AUDIT(i == 0 || usage->buckets[i - 1].last < usage->buckets[i].first);
        total += usage->buckets[i].bytes;
    }
    AUDIT(total == usage->total);
}

void stone_audit(struct stone *stone)
{
    const struct client *client;
    size_t sessions = 0;

    audit_commit_numbers(stone);
    TAILQ_FOREACH (client, &stone->clients, link) {
        audit_verdicts(client);
        AUDIT((client->receipt != NULL) == (client->pin != NULL));
        if (client->receipt != NULL) {
            audit_receipt(client);
            sessions++;
        }
    }
    AUDIT(sessions == stone->sessions);
    cache_audit(stone->cache);
    versions_audit(stone->versions, stone->batched);
    retry_locks_audit(stone->retry_locks);
    audit_usage(history_usage(stone->history));
}
