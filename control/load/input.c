/* Reads the file in pieces, through iconv if an encoding is named. */
#include "control/load/input.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/progress.h"
#include "db/core/log.h"
#include "db/core/value.h"

/* Short only at the end, so that the start of a pipe can be looked at as a file's is. */
static size_t read_fully(struct input *input, char *bytes, size_t size)
{
    size_t done = 0;

    for (ssize_t got = 1; done < size && got != 0; done += (size_t)got) {
        got = read(input->fd, bytes + done, size - done);
        if (got < 0)
            gem_raise(GEM_ERROR, "cannot read %s: %s", input->load->file, strerror(errno));
    }
    input->read += (int64_t)done;
    return done;
}

static void convert(struct input *input)
{
    size_t left =
        input->raw_size + read_fully(input, input->raw + input->raw_size, INPUT_SIZE - input->raw_size);
    size_t room = sizeof input->text;
    char *raw = input->raw;

    /* What could not be converted is tried again with what follows it. */
    if (iconv(input->converter, &raw, &left, &input->end, &room) == (size_t)-1 && raw == input->raw)
        gem_raise(GEM_ERROR, "%s is not in %s at byte %" PRId64, input->load->file, input->encoding,
                  input->read - (int64_t)left + 1);
    memmove(input->raw, raw, left);
    input->raw_size = left;
}

bool input_fill(struct input *input)
{
    input->at = input->end = input->text;
    if (input->encoding != NULL)
        convert(input);
    else
        input->end += read_fully(input, input->text, INPUT_SIZE);
    progress_show("checking", input->size > 0 ? input->read : input->load->rows, input->size);
    return input->end > input->at;
}

static int close_input(struct input *input)
{
    if (input->encoding != NULL)
        iconv_close(input->converter);
    close(input->fd);
    return 0;
}

struct input *input_open(struct load *load, const char *path)
{
    struct input *input = must(talloc_zero(load, struct input));
    const char *encoding = load_option(load, "encoding");
    struct stat status;

    input->load = load;
    input->fd = strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (input->fd < 0 || fstat(input->fd, &status) != 0)
        gem_raise(GEM_ERROR, "cannot read %s: %s", load->file, strerror(errno));
    talloc_set_destructor(input, close_input);
    input->size = S_ISREG(status.st_mode) ? status.st_size : 0;
    if (encoding != NULL && (intptr_t)(input->converter = iconv_open("UTF-8", encoding)) == -1)
        gem_raise_hint(GEM_ERROR, "`iconv -l` lists them", "there is no encoding \"%s\"", encoding);
    input->encoding = encoding;
    input_fill(input);
    input->at += utf8_mark_size(input->at, (size_t)(input->end - input->at));
    return input;
}
