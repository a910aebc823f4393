/* Writes pid files, and checks whether the process that one names is still running. */
#include "control/supervisor/pidfile.h"

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "db/core/log.h"

static const char *boot_id(TALLOC_CTX *owner)
{
    size_t size;
    char *text = file_read(owner, "/proc/sys/kernel/random/boot_id", 100, &size);

    return text != NULL ? text_trim(text) : "";
}

bool pidfile_write(const char *home, const struct running *process)
{
    char *stem = text_format(NULL, "%s/run/%s", home, process->label);
    struct process_facts facts;

    process_look(process->pid, &facts);
    json_t *identity = json_owned(
        stem, must(json_pack("{si sI ss si ss* ss* sI}", "pid", (int)process->pid, "started",
                             (json_int_t)facts.started, "boot", boot_id(stem), "supervisor",
                             process->pid == getpid() ? 0 : (int)getpid(), "name", process->name, "port",
                             process->port, "stop-timeout", (json_int_t)process->stop_timeout)));
    bool written =
        file_write(text_format(stem, "%s.id", stem), json_line(stem, identity), false) &&
        file_write(text_format(stem, "%s.pid", stem), text_format(stem, "%d\n", (int)process->pid), false);
    talloc_free(stem);
    return written;
}

void pidfile_remove(const char *home, const char *label, pid_t pid)
{
    char *stem = text_format(NULL, "%s/run/%s", home, label);
    const struct running *process = pidfile_read(stem, home, label);

    if (process == NULL || process->pid == pid) {
        unlink(text_format(stem, "%s.pid", stem));
        unlink(text_format(stem, "%s.id", stem));
    }
    talloc_free(stem);
}

struct running *pidfile_read(TALLOC_CTX *owner, const char *home, const char *label)
{
    struct running *process = must(talloc_zero(owner, struct running));
    const json_t *identity =
        json_owned(process, json_load_file(text_format(process, "%s/run/%s.id", home, label), 0, NULL));
    int64_t supervisor = json_number(identity, "supervisor");
    struct process_facts facts;

    process->label = text_copy(process, label);
    process->name = json_text(identity, "name");
    process->port = json_text(identity, "port");
    process->pid = (pid_t)json_number(identity, "pid");
    process->started = json_number(identity, "started");
    process->stop_timeout = json_number(identity, "stop-timeout");
    if (process->pid <= 0 || !text_equal(json_text(identity, "boot"), boot_id(process)) ||
        !process_look(process->pid, &facts) || facts.started != process->started) {
        talloc_free(process);
        return NULL;
    }
    if (supervisor == 0)
        process->supervision = UNSUPERVISED;
    else
        process->supervision = supervisor == facts.parent ? SUPERVISED : ORPHANED;
    return process;
}

struct running **pidfile_gems(TALLOC_CTX *owner, const char *home, const char *name)
{
    char **labels = folder_list(owner, text_format(owner, "%s/run", home), ".id");
    struct running **gems = must(talloc_zero_array(owner, struct running *, talloc_array_length(labels)));
    size_t count = 0;

    for (char **label = labels; *label != NULL; label++) {
        struct running *gem = pidfile_read(gems, home, *label);
        if (gem != NULL && gem->name != NULL && gem->port != NULL &&
            (name == NULL || text_equal(gem->name, name)))
            gems[count++] = gem;
    }
    return gems;
}

void running_signal(const struct running *process, int number)
{
    /*
     * The pidfd is opened before the check, so the signal cannot reach a later process with the same pid. On
     * kernels without pidfds, kill() is used.
     */
    int pidfd = (int)syscall(SYS_pidfd_open, process->pid, 0);

    if (!process_await(process->pid, process->started, 0) &&
        (pidfd < 0 || syscall(SYS_pidfd_send_signal, pidfd, number, NULL, 0) != 0))
        kill(process->pid, number);
    if (pidfd >= 0)
        close(pidfd);
}
