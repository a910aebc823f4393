/* Preloaded into a server, this adds 2 ms to every fsync and fdatasync. */
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int delayed(long call, int fd)
{
    struct timespec left = {.tv_nsec = 2000000};

    while (nanosleep(&left, &left) != 0)
        continue;
    return (int)syscall(call, fd);
}

__attribute__((visibility("default"))) int fsync(int fd)
{
    return delayed(SYS_fsync, fd);
}

__attribute__((visibility("default"))) int fdatasync(int fildes)
{
    return delayed(SYS_fdatasync, fildes);
}
