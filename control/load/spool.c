/* Each row is its size and then its bytes, with its offset as the nonce. */
#include "control/load/spool.h"

#include <errno.h>
#include <fcntl.h>
#include <gempool/exception.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/log.h"

struct spool {
    FILE *file;
    const char *folder;
    int64_t size;
    int64_t offset; /* where the next read would be; -1 before the first */
    struct buffer row;
    uint8_t key[crypto_stream_chacha20_KEYBYTES];
};

static _Noreturn void fail(const struct spool *spool)
{
    gem_raise(GEM_ERROR, "cannot keep the rows in a temporary file in %s: %s", spool->folder,
              strerror(errno));
}

static int close_spool(struct spool *spool)
{
    fclose(spool->file);
    return 0;
}

struct spool *spool_new(TALLOC_CTX *owner, const char *home)
{
    struct spool *spool = must(talloc(owner, struct spool));

    *spool = (struct spool){
        .folder = must(talloc_asprintf(spool, "%s/data", home)), .offset = -1, .row = {.owner = spool}};

    char *path = must(talloc_asprintf(spool, "%s/load-XXXXXX", spool->folder));
    int fd = mkostemp(path, O_CLOEXEC);
    if (fd < 0 || unlink(path) != 0)
        fail(spool);
    spool->file = must(fdopen(fd, "w+"));
    talloc_set_destructor(spool, close_spool);
    crypto_stream_chacha20_keygen(spool->key);
    return spool;
}

void spool_add(struct spool *spool, struct slice row)
{
    uint8_t *bytes = buffer_reserve(&spool->row, row.size);

    crypto_stream_chacha20_xor(bytes, row.data, row.size, (const uint8_t *)&spool->size, spool->key);
    if (fwrite(&row.size, sizeof row.size, 1, spool->file) != 1 ||
        fwrite(bytes, row.size, 1, spool->file) != 1)
        fail(spool);
    spool->size += (int64_t)(sizeof row.size + row.size);
}

bool spool_read(struct spool *spool, int64_t *offset, struct slice *row)
{
    size_t size;

    if (*offset == spool->size)
        return false;
    if ((*offset != spool->offset && fseeko(spool->file, *offset, SEEK_SET) != 0) ||
        fread(&size, sizeof size, 1, spool->file) != 1)
        fail(spool);

    uint8_t *bytes = buffer_reserve(&spool->row, size);
    if (fread(bytes, size, 1, spool->file) != 1)
        fail(spool);
    crypto_stream_chacha20_xor(bytes, bytes, size, (const uint8_t *)offset, spool->key);
    *row = (struct slice){bytes, size};
    spool->offset = *offset += (int64_t)(sizeof size + size);
    return true;
}
