/* A bitmap and a stack, each a sparse file behind a direct-mapped cache of pages. */
#include "db/objects/marks.h"

#include <errno.h>
#include <fcntl.h>
#include <gempool/exception.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/wire/codec.h"

enum {
    PAGE_BYTES = 4096,
    STACK_SHARE = 16 /* the stack gets this part of the memory again */
};

struct spill_page {
    uint64_t number;
    bool dirty;
    uint8_t bytes[PAGE_BYTES];
};

/* Not mmap, which would turn a full disk into SIGBUS. */
struct paged {
    const char *folder;
    int fd;
    size_t count;
    struct spill_page *pages[];
};

struct numbers {
    struct paged *paged;
    uint64_t count;
};

struct marks {
    struct paged *bits;
    struct numbers *stack;
};

static int close_paged(struct paged *paged)
{
    if (paged->fd >= 0)
        close(paged->fd);
    return 0;
}

static struct paged *paged_new(TALLOC_CTX *owner, const char *folder, size_t memory)
{
    size_t count = memory / PAGE_BYTES + 1;
    struct paged *paged = must(talloc_zero_size(owner, sizeof *paged + count * sizeof(struct spill_page *)));

    paged->folder = must(talloc_strdup(paged, folder));
    paged->fd = -1;
    paged->count = count;
    talloc_set_destructor(paged, close_paged);
    return paged;
}

static _Noreturn void fail(const struct paged *paged)
{
    gem_raise(GEM_REPOSITORY_ERROR, "cannot use a temporary file in %s: %s", paged->folder, strerror(errno));
}

static void save(struct paged *paged, const struct spill_page *page)
{
    if (paged->fd < 0) {
        char *path = must(talloc_asprintf(paged, "%s/marks-XXXXXX", paged->folder));
        paged->fd = mkostemp(path, O_CLOEXEC);
        if (paged->fd < 0 || unlink(path) != 0)
            fail(paged);
    }
    errno = ENOSPC; /* what a short write means */
    if (pwrite(paged->fd, page->bytes, PAGE_BYTES, (off_t)(page->number * PAGE_BYTES)) != PAGE_BYTES)
        fail(paged);
}

/* The bytes from an offset to the end of its page. They last until the next call. */
static uint8_t *bytes_at(struct paged *paged, uint64_t offset, bool to_change)
{
    uint64_t number = offset / PAGE_BYTES;
    struct spill_page *page = paged->pages[number % paged->count];

    if (page == NULL || page->number != number) {
        if (page == NULL)
            page = paged->pages[number % paged->count] = must(talloc(paged, struct spill_page));
        else if (page->dirty)
            save(paged, page);
        *page = (struct spill_page){.number = number};
        if (paged->fd >= 0 && pread(paged->fd, page->bytes, PAGE_BYTES, (off_t)(number * PAGE_BYTES)) < 0)
            fail(paged);
    }
    page->dirty |= to_change;
    return page->bytes + offset % PAGE_BYTES;
}

struct numbers *numbers_new(TALLOC_CTX *owner, const char *folder, size_t memory)
{
    struct numbers *numbers = must(talloc_zero(owner, struct numbers));

    numbers->paged = paged_new(numbers, folder, memory);
    return numbers;
}

void numbers_add(struct numbers *numbers, uint64_t number)
{
    store_u64(bytes_at(numbers->paged, numbers->count++ * sizeof number, true), number);
}

uint64_t numbers_count(const struct numbers *numbers)
{
    return numbers->count;
}

uint64_t numbers_at(struct numbers *numbers, uint64_t position)
{
    return load_u64(bytes_at(numbers->paged, position * sizeof(uint64_t), false));
}

struct marks *marks_new(TALLOC_CTX *owner, const char *folder, size_t memory)
{
    struct marks *marks = must(talloc_zero(owner, struct marks));

    marks->bits = paged_new(marks, folder, memory);
    marks->stack = numbers_new(marks, folder, memory / STACK_SHARE);
    return marks;
}

bool marks_have(struct marks *marks, uint64_t id)
{
    return (*bytes_at(marks->bits, id / 8, false) >> id % 8 & 1) != 0;
}

bool marks_set(struct marks *marks, uint64_t id)
{
    if (marks_have(marks, id))
        return false;
    *bytes_at(marks->bits, id / 8, true) |= (uint8_t)(1U << id % 8);
    return true;
}

void marks_add(struct marks *marks, uint64_t id)
{
    if (marks_set(marks, id))
        numbers_add(marks->stack, id);
}

uint64_t marks_untaken(const struct marks *marks)
{
    return marks->stack->count;
}

uint64_t marks_take(struct marks *marks)
{
    return numbers_at(marks->stack, --marks->stack->count);
}
