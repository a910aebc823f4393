/* A link's life: logging in to the stone, mapping its shared memory, and logging out. */
#include <errno.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/session/command.h"
#include "db/session/link.h"

enum {
    LOGIN_PATIENCE_MS = 30000,
    LOGIN_PAUSE_MS = 10,
    LABEL_LIMIT = 200
};

static void unmap(const void *memory, size_t size)
{
    if (memory != NULL)
        munmap((void *)memory, size);
}

void link_drop(struct link *link)
{
    link_disconnect(link);
    page_cache_unmap(&link->cache);
    unmap(link->numbers, sizeof *link->numbers);
    unmap(link->seal, sizeof *link->seal);
    unmap(link->pin, sizeof *link->pin);
    link->numbers = NULL;
    link->seal = NULL;
    link->pin = NULL;
}

static int log_out(struct link *link)
{
    if (link_up(link)) {
        link_tell(link, MESSAGE_LOGOUT);
        channel_send(link->channel);
    }
    link_drop(link);
    if (link->poller >= 0)
        close(link->poller);
    if (link->bell >= 0)
        close(link->bell);
    return 0;
}

struct link *link_new(TALLOC_CTX *owner, const char *home, const char *label)
{
    struct link *link = must(talloc(owner, struct link));

    *link = (struct link){.timeout_ms = -1,
                          .poller = -1,
                          .bell = -1,
                          .events.messages.owner = link,
                          .notices.messages.owner = link};
    for (size_t type = 0; type < MESSAGE_TYPE_COUNT; type++)
        TAILQ_INIT(&link->questions[type]);
    link->home = must(talloc_strdup(link, home));
    link->label = must(talloc_strndup(link, label, LABEL_LIMIT));
    if (getrandom(&link->token, sizeof link->token, 0) != sizeof link->token)
        log_fatal("getrandom: %s", strerror(errno));
    talloc_set_destructor(link, log_out);
    return link;
}

static void *map(int fd, size_t size, int protection)
{
    void *memory = mmap(NULL, size, protection, MAP_SHARED, fd, 0);

    /* cppcheck-suppress memleak ; a failed mapping holds nothing */
    return memory == MAP_FAILED ? NULL : memory;
}

static bool map_shared_memory(struct link *link, bool remote)
{
    struct channel *channel = link->channel;
    const int *passed = channel->passed + CACHE_DESCRIPTORS;

    if (channel->passed_count != (remote ? CACHE_DESCRIPTORS : LOGIN_DESCRIPTORS))
        return link_fail(link, "the stone's shared memory did not arrive: are there too many open files?");
    if (!remote) {
        link->numbers = map(passed[0], sizeof *link->numbers, PROT_READ);
        link->pin = map(passed[1], sizeof *link->pin, PROT_READ | PROT_WRITE);
        link->seal = map(passed[2], sizeof *link->seal, PROT_READ);
        if (link->numbers == NULL || link->pin == NULL || link->seal == NULL)
            return link_fail(link, "cannot map the stone's shared memory: %s", strerror(errno));
    }
    /* A program with a limit on its address space may have no room for it. */
    if (!page_cache_map(&link->cache, channel->passed[0], channel->passed[1], PROT_READ))
        log_warning("cannot map the page cache, so every read will ask the stone: %s", strerror(errno));
    while (channel->passed_count > 0)
        close(channel->passed[--channel->passed_count]);
    return true;
}

/* False with no failure means that no stone was there, or that it was on its way out. */
static bool try_login(struct link *link)
{
    struct reader answer;
    int fd = home_connect(link->home, HOME_STONE_SOCKET);

    if (fd < 0) {
        bool absent = errno == ENOENT || errno == ECONNREFUSED || errno == EAGAIN;
        return absent ? false
                      : link_fail(link, "cannot reach the stone of %s: %s", link->home, strerror(errno));
    }
    link_connect(link, fd);

    struct buffer *question = channel_begin(link->channel, MESSAGE_LOGIN);
    write_varint(question, WIRE_VERSION);
    write_u64(question, link->token);
    write_varint(question, link->pipelined ? LOGIN_PIPELINED : 0);
    buffer_add_text(question, link->label);
    channel_end(link->channel);
    if (!link_ask(link, MESSAGE_LOGIN, &answer))
        return false;

    read_u64(&answer);
    link->session = (uint32_t)read_varint(&answer);
    link->epoch = read_varint(&answer);
    read_receipt(&answer, &link->receipt);
    bool remote = read_byte(&answer) != 0;
    return answer.failed ? link_fail(link, "the stone's answer made no sense")
                         : map_shared_memory(link, remote);
}

bool link_login(struct link *link)
{
    int64_t deadline = clock_ms() + LOGIN_PATIENCE_MS;

    link_drop(link);
    TALLOC_FREE(link->failure);
    link->logins++;
    for (bool first = true; !try_login(link); first = false) {
        link_drop(link);
        if (link->failure != NULL)
            return false;
        if (!link->starts_stone || clock_ms() > deadline)
            return link_fail(link, "no stone answers in %s", link->home);
        if (!first)
            poll(NULL, 0, LOGIN_PAUSE_MS);
        if (!command_run(link, link->home, (const char *[]){"start-stone", NULL}, &link->failure))
            return false;
    }
    return true;
}
