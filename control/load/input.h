/* The bytes of the file to be loaded, in UTF-8. It is read once, so it may be a pipe. */
#ifndef CONTROL_LOAD_INPUT_H
#define CONTROL_LOAD_INPUT_H

#include <iconv.h>

#include "control/load/load.h"

enum {
    INPUT_SIZE = 64 << 10
};

struct input {
    char *at; /* the bytes in hand that have not been taken */
    char *end;

    const struct load *load;
    int fd;
    int64_t size; /* 0 if it is not known */
    int64_t read;
    const char *encoding; /* or NULL */
    iconv_t converter;
    size_t raw_size;
    char raw[INPUT_SIZE];
    char text[4 * INPUT_SIZE];
};

/* Opens the file, or for "-" standard input. Its start is then in hand, less any byte order mark. */
struct input *input_open(struct load *load, const char *path);

/* Replaces the bytes in hand with the next, and shows the progress. False at the end. */
bool input_fill(struct input *input);

#endif
