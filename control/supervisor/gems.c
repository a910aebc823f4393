/* Finds and stops gems for a command, through the supervisor and through the pid files. */
#include "control/supervisor/gems.h"

#include <signal.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/supervisor/client.h"
#include "control/supervisor/pidfile.h"
#include "db/core/clock.h"

enum {
    EXIT_WAIT_MS = 10000
};

json_t *gems_find(TALLOC_CTX *owner, const char *home, const json_t *answer)
{
    json_t *gems = json_owned(owner, json_array());

    json_array_extend(gems, json_object_get(answer, "gems"));
    for (struct running **gem = pidfile_gems(owner, home, NULL); *gem != NULL; gem++) {
        bool supervised = (*gem)->supervision == SUPERVISED;
        if (!supervised || answer == NULL)
            json_array_append_new(gems,
                                  json_pack("{ss ss ss si sb}", "name", (*gem)->name, "port", (*gem)->port,
                                            "state", (*gem)->supervision == ORPHANED ? "stopping" : "running",
                                            "pid", (int)(*gem)->pid, "unsupervised", !supervised));
    }
    return gems;
}

bool gems_active(TALLOC_CTX *owner, const char *home, const char *name, bool *active)
{
    const json_t *answer = client_ask(owner, home, &(struct request){.command = "status"});
    const json_t *gems = answer != NULL ? gems_find(owner, home, answer) : NULL;
    size_t index;
    const json_t *gem;

    *active = false;
    json_array_foreach (gems, index, gem) {
        *active = *active || text_equal(json_text(gem, "name"), name);
    }
    return answer != NULL;
}

char *gems_private_code(TALLOC_CTX *owner, const char *home, const char *label)
{
    return text_format(owner, "%s/run/%s.code", home, label);
}

static bool is_unsupervised(const struct running *gem, const char *port)
{
    return gem->supervision != SUPERVISED && (port == NULL || text_equal(gem->port, port));
}

/* Stops the gems that no supervisor will: those of `gempool run`, and those of one that was killed. */
static bool stop_unsupervised(TALLOC_CTX *owner, const char *home, const char *name, const char *port,
                              int *stopped)
{
    struct running **gems = pidfile_gems(owner, home, name);
    int64_t began = clock_ms();

    for (struct running **gem = gems; *gem != NULL; gem++) {
        if (is_unsupervised(*gem, port))
            running_signal(*gem, SIGTERM);
    }
    for (; *gems != NULL; gems++) {
        const struct running *gem = *gems;
        if (!is_unsupervised(gem, port))
            continue;
        if (!process_await(gem->pid, gem->started, began + gem->stop_timeout - clock_ms()))
            running_signal(gem, SIGKILL);
        if (!process_await(gem->pid, gem->started, EXIT_WAIT_MS))
            return FAIL("gem %s, process %d, cannot be stopped", gem->label, (int)gem->pid);
        /* A process monitor may already have started the next gem, whose files must stay. */
        void *lock = folder_lock(owner, text_format(owner, "%s/run", home));
        if (pidfile_read(owner, home, gem->label) == NULL) {
            pidfile_remove(home, gem->label, gem->pid);
            folder_remove(gems_private_code(owner, home, gem->label));
        }
        talloc_free(lock);
        ++*stopped;
    }
    return true;
}

bool gems_stop(TALLOC_CTX *owner, const char *home, const char *name, const char *port, int *stopped)
{
    const struct running *supervisor = pidfile_read(owner, home, "supervisor");

    *stopped = 0;
    if (!stop_unsupervised(owner, home, name, port, stopped))
        return false;
    const json_t *answer = client_ask(owner, home, &(struct request){"stop", name, .port = port});
    if (answer == NULL)
        return false;
    *stopped += (int)json_number(answer, "changed");
    if (supervisor != NULL && json_number(answer, "exiting") == supervisor->pid)
        process_await(supervisor->pid, supervisor->started, EXIT_WAIT_MS);

    const struct running *stone = pidfile_read(owner, home, "stone");
    if (stone != NULL && stone->supervision == ORPHANED &&
        process_await(stone->pid, stone->started, EXIT_WAIT_MS))
        pidfile_remove(home, "stone", stone->pid);
    return true;
}
