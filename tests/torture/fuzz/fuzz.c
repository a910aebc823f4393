/* libFuzzer's entry point, and helpers for its targets. */
#include "tests/torture/fuzz/fuzz.h"

#include <jansson.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    TALLOC_CTX *context = talloc_new(NULL);

    fuzz(context, (struct slice){data, size});
    talloc_free(context);
    return 0;
}

/* log_fatal ends this way, which libFuzzer would not notice. */
_Noreturn void __wrap__exit(int status);
_Noreturn void __wrap__exit(int status)
{
    static bool reporting;

    if (!reporting) {
        reporting = true;
        abort();
    }
    for (;;)
        syscall(SYS_exit_group, status);
}

char *take_line(TALLOC_CTX *context, struct slice *input)
{
    const uint8_t *end = memchr(input->data, '\n', input->size);
    size_t size = end != NULL ? (size_t)(end - input->data) : input->size;
    char *line = talloc_strndup(context, (const char *)input->data, size);

    input->data += size + (end != NULL);
    input->size -= size + (end != NULL);
    return line;
}

bool is_text(const char *text)
{
    json_t *string = json_string(text);

    json_decref(string);
    return string != NULL;
}

const char *fuzz_folder(void)
{
    static char path[PATH_MAX];
    const char *top = getenv("TMPDIR");

    if (path[0] == '\0') {
        snprintf(path, sizeof path, "%s/fuzz-XXXXXX", top != NULL ? top : "/tmp");
        EXPECT(mkdtemp(path) != NULL);
    }
    return path;
}
