/* The problems stay with the transaction, where whoever catches the error finds them. */
#include "db/collections/problems.h"

#include <gempool/collection.h>

#include "db/core/log.h"

struct problems {
    struct buffer list; /* each field's name and then its problem, both ending in a NUL */
    struct buffer text;
};

void problems_clear(struct transaction *transaction)
{
    if (transaction->root->problems != NULL)
        transaction->root->problems->list.size = transaction->root->problems->text.size = 0;
}

bool problems_any(const struct transaction *transaction)
{
    return transaction->root->problems != NULL && transaction->root->problems->list.size > 0;
}

static const char *field_at(const struct transaction *transaction, size_t position, const char **problem)
{
    if (!problems_any(transaction))
        return NULL;

    const struct buffer *list = &transaction->root->problems->list;
    for (const char *field = (const char *)list->data; field < (const char *)list->data + list->size;
         position--) {
        *problem = strchr(field, 0) + 1;
        if (position == 0)
            return field;
        field = strchr(*problem, 0) + 1;
    }
    return NULL;
}

const char *gem_invalid_field(size_t position, const char **problem)
{
    const char *ignored;

    return field_at(transaction_current(), position, problem != NULL ? problem : &ignored);
}

void problems_add(struct transaction *transaction, const char *field, const char *problem)
{
    struct problems *problems = transaction->root->problems;
    const char *earlier;
    const char *ignored;

    if (problems == NULL) {
        problems = transaction->root->problems = must(talloc(transaction->root, struct problems));
        problems->list = problems->text = (struct buffer){.owner = problems};
    }
    for (size_t i = 0; (earlier = field_at(transaction, i, &ignored)) != NULL; i++) {
        if (strcmp(earlier, field) == 0)
            return;
    }
    buffer_add(&problems->list, field, strlen(field) + 1);
    buffer_add(&problems->list, problem, strlen(problem) + 1);
    buffer_add_text(&problems->text, problems->text.size > 0 ? "; " : "");
    buffer_add_text(&problems->text, field);
    buffer_add_text(&problems->text, " ");
    buffer_add_text(&problems->text, problem);
}

const char *problems_text(struct transaction *transaction)
{
    struct buffer *text = &transaction->root->problems->text;

    *buffer_reserve(text, 1) = 0;
    return (const char *)text->data;
}

void problems_raise(struct transaction *transaction)
{
    gem_raise(GEM_VALIDATION_ERROR, "%s", problems_text(transaction));
}

void problem_raise(struct transaction *transaction, const char *field, const char *problem)
{
    problems_clear(transaction);
    problems_add(transaction, field, problem);
    problems_raise(transaction);
}
