/* Maps the test kit's controls, and answers the gem's hooks and its clock from them. */
#include "fcgi-worker/app/test_hooks.h"

#include <errno.h>
#include <fcntl.h>
#include <gempool/clock.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "fcgi-worker/app/test_controls.h"

enum {
    LOOK_AGAIN_MS = 5
};

static struct test_controls *controls; /* NULL unless this process is under test, or is the test */
static int64_t job_round;              /* the last that test_hook_holds_jobs saw asked for */

struct test_controls *test_controls_open(const char *home, bool create)
{
    char path[PATH_MAX];
    void *mapped = MAP_FAILED;

    snprintf(path, sizeof path, "%s/" TEST_CONTROLS_FILE, home);

    int fd = open(path, O_RDWR | O_CLOEXEC | (create ? O_CREAT | O_EXCL : 0), 0600);
    if (fd < 0)
        return NULL;
    /* A mapping past the file's end, or of blocks that the disk has no room for, would fault when used. */
    if ((errno = posix_fallocate(fd, 0, sizeof *controls)) == 0)
        mapped = mmap(NULL, sizeof *controls, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

    int reason = errno;
    close(fd);
    errno = reason;
    return mapped != MAP_FAILED ? mapped : NULL;
}

void test_controls_close(struct test_controls *opened)
{
    if (controls == opened)
        controls = NULL;
    if (opened != NULL)
        munmap(opened, sizeof *opened);
}

int64_t gem_now_ms(void)
{
    return controls != NULL ? controls->now_ms : clock_wall_ms();
}

void test_controls_use(struct test_controls *opened)
{
    controls = opened;
}

void test_hooks_start(const char *home)
{
    controls = test_controls_open(home, false);
}

bool test_hook_forces_rerun(int reruns)
{
    return controls != NULL && reruns < controls->reruns;
}

bool test_hook_runs_every_kind(void)
{
    return controls != NULL;
}

bool test_hook_holds_tasks(void)
{
    return controls != NULL && !controls->tasks_released;
}

bool test_hook_holds_jobs(void)
{
    if (controls == NULL)
        return false;
    job_round = controls->job_rounds_asked;
    return controls->job_rounds_done == job_round;
}

void test_hook_jobs_idle(void)
{
    if (controls != NULL)
        controls->job_rounds_done = job_round;
}

void test_hook_tasks_begun(int64_t count)
{
    if (controls != NULL)
        controls->attempts_begun += count;
}

void test_hook_job_begun(void)
{
    if (controls != NULL)
        controls->jobs_begun++;
}

int test_hook_longest_sleep(int ms)
{
    return controls != NULL && ms > LOOK_AGAIN_MS ? LOOK_AGAIN_MS : ms;
}
