/* What the libFuzzer targets share. */
#ifndef TESTS_TORTURE_FUZZ_FUZZ_H
#define TESTS_TORTURE_FUZZ_FUZZ_H

#include <stdbool.h>

#include "db/core/buffer.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Each target defines it. The context is freed afterwards. */
void fuzz(TALLOC_CTX *context, struct slice input);

/* The fuzzer's report has the stack, and so the line. */
#define EXPECT(condition) ((condition) ? (void)0 : __builtin_trap())

/* Takes what comes before the first newline off the input, as a C string. */
char *take_line(TALLOC_CTX *context, struct slice *input);

/* Whether a C string is UTF-8, in the opinion of a decoder that is not gempool's. */
bool is_text(const char *text);

/* A new folder in $TMPDIR, which nothing here removes. */
const char *fuzz_folder(void);

#endif
