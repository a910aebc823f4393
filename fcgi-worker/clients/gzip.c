/* libcurl could do this, but it takes a stream that stops early for a whole one. */
#define ZLIB_CONST
#include "fcgi-worker/clients/gzip.h"

#include <gempool/client.h>
#include <gempool/exception.h>
#include <zlib.h>

enum {
    EITHER_HEADER = 32, /* added to the window's bits, it lets inflate take gzip's header or zlib's */
    CHUNK_SIZE = 16 << 10
};

bool gzip_uncompress(struct slice body, struct buffer *plain, size_t limit)
{
    z_stream stream = {.next_in = body.data, .avail_in = (uInt)body.size};
    uint8_t chunk[CHUNK_SIZE];
    int result = inflateInit2(&stream, MAX_WBITS + EITHER_HEADER);

    while (result == Z_OK && plain->size <= limit) {
        stream.next_out = chunk;
        stream.avail_out = sizeof chunk;
        result = inflate(&stream, Z_NO_FLUSH);
        buffer_add(plain, chunk, sizeof chunk - stream.avail_out);
        /* A gzip file may be several, one after another. */
        if (result == Z_STREAM_END && stream.avail_in > 0)
            result = inflateReset(&stream);
    }

    const char *reason = result == Z_BUF_ERROR ? "it is cut short"
                         : stream.msg != NULL  ? stream.msg
                                               : zError(result);
    inflateEnd(&stream);
    if (plain->size <= limit && result != Z_STREAM_END)
        gem_raise(GEM_HTTP_ERROR, "the response's body is not valid gzip: %s", reason);
    return plain->size <= limit;
}
