/* Writes, replays and validates pages. */
#include "db/transaction/pages.h"

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/wire/continuations.h"

static void check_size(size_t size)
{
    if (size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a continuation's changes may take %zu bytes", RECORD_LIMIT);
}

/* The collector is to keep the object. *last is the one before: the same often comes many times in a row. */
static void refer_to(struct transaction *transaction, struct buffer *references, uint64_t id, uint64_t *last)
{
    if (id != *last && id >= ID_FIRST_FREE && writes_creation(transaction->writes, id) == NULL)
        write_value(references, gem_reference(handle_of(id)));
    *last = id;
}

static void write_writes(struct transaction *transaction, struct buffer *sections, struct buffer *references)
{
    const struct write *write;
    uint64_t last = 0;

    commit_mark_reachable(transaction);
    TAILQ_FOREACH (write, &writes_top(transaction->writes)->writes, in_layer) {
        if (!write_is_carried(write))
            continue;

        struct operation operation = operation_of_write(write);
        struct reader values = reader_of(operation.bytes);
        check_size(sections[SECTION_WRITES].size + operation.bytes.size);
        write_operation(&sections[SECTION_WRITES], &operation);
        if (write->creates)
            write_varint(&sections[SECTION_NEW], operation.key.id);
        refer_to(transaction, references, operation.key.id, &last);
        for (uint64_t id; read_next_reference(&values, &id);)
            refer_to(transaction, references, id, &last);
    }
}

void page_write(struct transaction *transaction, struct buffer *record, int64_t parent)
{
    TALLOC_CTX *temporary = must(talloc_new(record->owner));
    struct buffer sections[SECTION_COUNT];
    struct buffer references = {.owner = temporary};
    uint64_t last = 0;

    for (int i = 0; i < SECTION_COUNT; i++)
        sections[i] = references;
    write_writes(transaction, sections, &references);
    for (struct relied *relied = keymap_first(&transaction->relied); relied != NULL;
         relied = keymap_next(relied)) {
        write_reliance(&sections[SECTION_UPKEEP], relied->node.key, relied->on & ~RELY_ON_STATE);
        write_reliance(&sections[SECTION_READS], relied->node.key, relied->on & RELY_ON_STATE);
        /* A live object keeps up the index of a collection that nothing leads to, until that is collected. */
        refer_to(transaction, &references, relied->node.key.id, &last);
        check_size(sections[SECTION_UPKEEP].size + sections[SECTION_READS].size);
    }
    read_set_write(&transaction->reads, &sections[SECTION_READS]);

    write_value(record, gem_int(parent));
    write_value(record, gem_int((int64_t)transaction->view.commit));
    for (int i = 0; i < SECTION_COUNT; i++) {
        check_size(record->size + sections[i].size + references.size);
        write_value(record, gem_bytes(sections[i].data, sections[i].size));
    }
    buffer_add(record, references.data, references.size);
    talloc_free(temporary);
}

struct continuation_page page_read(struct slice record)
{
    struct reader reader = reader_of(record);
    struct continuation_page page = {.parent = read_value(&reader).integer};

    page.view = (uint64_t)read_value(&reader).integer;
    for (int i = 0; i < SECTION_COUNT; i++) {
        gem_value bytes = read_value(&reader);
        page.sections[i] = (struct slice){bytes.bytes, bytes.size};
    }
    return page;
}

void page_replay(struct transaction *transaction, const struct continuation_page *page, bool for_good)
{
    struct operation operation;

    for (struct reader reader = reader_of(page->sections[SECTION_WRITES]);
         read_operation(&reader, &operation);) {
        if (for_good && operation.code == OPERATION_APPEND) {
            operation.key.size -= APPEND_SUFFIX;
            records_append(transaction, operation.key, operation.bytes);
        } else {
            records_apply(transaction, &operation);
        }
    }
    for (struct reader ids = reader_of(page->sections[SECTION_NEW]); ids.left > 0;)
        records_mark_new(transaction, read_varint(&ids));
}

static const gem_conflict_kind kind_of_section[] = {[SECTION_WRITES] = GEM_WRITE_WRITE,
                                                    [SECTION_UPKEEP] = GEM_WRITE_DEPENDENCY,
                                                    [SECTION_READS] = GEM_READ_WRITE};

/* The writes come first, and a key that is both read and written is listed once. */
static void note_conflict(struct transaction *transaction, struct keymap *noted, gem_conflict_kind kind,
                          struct key key)
{
    if (keymap_find(noted, key) != NULL)
        return;
    keymap_add(noted, key, sizeof(struct keynode));
    buffer_add_byte(&transaction->conflicts, (uint8_t)kind);
    write_key(&transaction->conflicts, key);
}

static void check_with_stone(struct transaction *transaction, const struct continuation_page *pages,
                             size_t count, struct keymap *noted)
{
    struct conflict conflict;

    struct buffer *question = view_begin_question(&transaction->view, MESSAGE_CHECK);
    for (size_t i = 0; i < count * SECTION_NEW; i++) {
        /* The commit will check a page made on its own view, and a request that loses there can be rerun. */
        const struct continuation_page *page = &pages[i % count];
        write_varint(question, page->view);
        write_sized(question,
                    page->view < transaction->view.commit ? page->sections[i / count] : (struct slice){0});
    }

    struct reader answer = view_ask(&transaction->view, MESSAGE_CHECK);
    uint64_t newest = read_varint(&answer);
    for (size_t i = 0; i < count * SECTION_NEW; i++) {
        if (read_byte(&answer) == 0)
            gem_raise(GEM_DEAD_OBJECT, CONTINUATION_GONE);
        for (struct reader found = reader_of(read_sized(&answer)); read_conflict(&found, &conflict);) {
            note_conflict(transaction, noted, kind_of_section[i / count], conflict.key);
            /* The commit that it lost to may not be durable yet (invariant 1). */
            transaction->newest_seen = newest;
        }
    }
}

/* The pages come after the open transaction's own writes, which they never saw. A gem's unanswered commits
 * are passed over: they may be refused, and the stone knows of those that are not. */
static void check_with_own_writes(struct transaction *transaction, struct slice operations,
                                  enum section section, struct keymap *noted)
{
    struct operation operation;
    struct held_key next;

    for (struct reader reader = reader_of(operations); read_operation(&reader, &operation);) {
        if (operation.code == OPERATION_ADD || operation.code == OPERATION_APPEND)
            continue;
        if (operation.code != OPERATION_ASSERT_RANGE)
            operation.end = key_hold_next(&next, operation.key);

        const struct written *written =
            keymap_start(&transaction->writes->keys, (struct range){operation.key, operation.end}, false);
        if (written != NULL)
            note_conflict(transaction, noted, kind_of_section[section], written->node.key);
    }
}

static bool add_fits(struct transaction *transaction, const struct operation *add, enum reading reading)
{
    int64_t sum = record_sum(records_get(transaction, add->key, reading));

    return sum >= add->least && !__builtin_add_overflow(sum, add->delta, &sum);
}

static int free_noted(struct keymap *noted)
{
    keymap_clear(noted, NULL);
    return 0;
}

static size_t size_of_checks(const struct continuation_page *page)
{
    return page->sections[SECTION_WRITES].size + page->sections[SECTION_UPKEEP].size +
           page->sections[SECTION_READS].size;
}

bool pages_check(struct transaction *transaction, const struct continuation_page *pages, size_t count,
                 const struct continuation_page *merged)
{
    struct keymap *noted = must(talloc_zero(gem_context(), struct keymap));
    size_t size = transaction->assertions.size;
    struct operation operation;

    talloc_set_destructor(noted, free_noted);
    for (size_t i = 0; i < count; i++)
        check_size(size += size_of_checks(&pages[i]) + (size_t)4 * VARINT_LIMIT);
    commit_note_result(transaction, GEM_RESULT_NONE, (struct slice){0});
    check_with_stone(transaction, pages, count, noted);
    for (size_t i = 0; i < count * SECTION_NEW; i++)
        check_with_own_writes(transaction, pages[i % count].sections[i / count], i / count, noted);
    for (struct reader reader = reader_of(merged->sections[SECTION_WRITES]);
         read_operation(&reader, &operation);) {
        /* A yes is checked again by the floor. A no rests on the sum itself. */
        if (operation.code == OPERATION_ADD && !add_fits(transaction, &operation, READ_UNCHECKED) &&
            !add_fits(transaction, &operation, READ_ASSERTED))
            note_conflict(transaction, noted, GEM_RC_WRITE_WRITE, operation.key);
    }
    talloc_free(noted);
    if (transaction->conflicts.size > 0) {
        transaction->result = GEM_RESULT_FAILURE;
        return false;
    }
    for (size_t i = 0; i < count; i++) {
        for (enum section section = SECTION_UPKEEP; section <= SECTION_READS; section++)
            buffer_add(&transaction->assertions, pages[i].sections[section].data,
                       pages[i].sections[section].size);
    }
    return true;
}
