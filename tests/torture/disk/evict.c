/*
 * Usage: evict TRACE FILE. file_shim.c runs it, to take from a real file what a failed flush did not write.
 */
#include "tests/torture/disk/drive.h"

int main(int count, char **arguments)
{
    if (count != 3)
        return 2;

    struct trace *trace = trace_read(NULL, arguments[1]);
    drive_evict(trace, arguments[2]);
    talloc_free(trace);
    return 0;
}
