/* A tag for the type, then the value. docs/storage.md has the table. */
#include "db/objects/sort_key.h"

#include <gempool/exception.h>
#include <gempool/index.h>
#include <math.h>

#include "db/core/value.h"
#include "db/text/fold.h"
#include "db/wire/codec.h"

#define SIGN_BIT ((uint64_t)1 << 63)

enum {
    NUMBER_SIZE = 1 + sizeof(uint64_t) + 2
};

enum tag {
    TAG_NIL = 1,
    TAG_BOOL,
    TAG_NUMBER,
    TAG_STRING,
    TAG_BYTES,
    TAG_REFERENCE,
    TAG_NAN
};

static enum tag tag_of(gem_value value)
{
    static const enum tag tags[] = {[GEM_NIL] = TAG_NIL,
                                    [GEM_BOOL] = TAG_BOOL,
                                    [GEM_INT] = TAG_NUMBER,
                                    [GEM_DOUBLE] = TAG_NUMBER,
                                    [GEM_STRING] = TAG_STRING,
                                    [GEM_BYTES] = TAG_BYTES,
                                    [GEM_REFERENCE] = TAG_REFERENCE};

    if ((unsigned)value.type > GEM_REFERENCE)
        gem_raise(GEM_TYPE_ERROR, "that is not a value: its type is %d", (int)value.type);
    return value.type == GEM_DOUBLE && isnan(value.real) ? TAG_NAN : tags[value.type];
}

/* Neighbouring doubles have neighbouring ranks. */
static uint64_t rank_of(double real)
{
    uint64_t bits;

    memcpy(&bits, &real, sizeof bits);
    return real < 0 ? ~bits : bits | SIGN_BIT;
}

static double real_of(uint64_t rank)
{
    uint64_t bits = (rank & SIGN_BIT) != 0 ? rank & ~SIGN_BIT : ~rank;
    double real;

    memcpy(&real, &bits, sizeof real);
    return real;
}

/* The greatest double that is not above the number, then what is left of an integer too large for one. */
static void add_number(struct buffer *key, gem_value number)
{
    double real = number.type == GEM_INT ? (double)number.integer : number.real;
    uint64_t rank = rank_of(real);
    int64_t left = 0;

    if (number.type == GEM_INT) {
        if (real >= 0x1p63 || (int64_t)real > number.integer)
            rank--;
        left = number.integer - (int64_t)real_of(rank);
    }
    write_u64(key, rank);
    buffer_add(key, (uint8_t[]){(uint8_t)(left >> 8), (uint8_t)left}, 2);
}

void sort_key_check_size(size_t size)
{
    if (size > GEM_INDEX_KEY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "the values that an index sorts an element by may take %d bytes together",
                  GEM_INDEX_KEY_LIMIT);
}

void sort_key_invert(uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        bytes[i] ^= 0xff;
}

static void add_folded(struct buffer *key, struct slice text)
{
    struct buffer folded = {.owner = key->owner};

    fold_case(&folded, text);
    write_terminated(key, buffer_slice(&folded));
    talloc_free(folded.data);
}

void sort_key_add_whole(struct buffer *key, gem_value value, bool nocase, bool descending)
{
    enum tag tag = tag_of(value);
    size_t start = key->size;

    buffer_add_byte(key, (uint8_t)tag);
    if (tag == TAG_BOOL)
        buffer_add_byte(key, value.boolean);
    else if (tag == TAG_NUMBER)
        add_number(key, value);
    else if (tag == TAG_STRING && nocase)
        add_folded(key, (struct slice){value.bytes, value.size});
    else if (tag == TAG_STRING || tag == TAG_BYTES)
        write_terminated(key, (struct slice){value.bytes, value.size});
    else if (tag == TAG_REFERENCE)
        write_u64(key, id_of(value.object));
    if (descending)
        sort_key_invert(key->data + start, key->size - start);
}

void sort_key_add(struct buffer *key, gem_value value, bool nocase, bool descending)
{
    /* Folding leaves at least a third of the bytes. */
    const size_t enough = (size_t)4 * GEM_INDEX_KEY_LIMIT;

    if ((value.type == GEM_STRING || value.type == GEM_BYTES) && value.size > enough)
        value.size = enough;
    sort_key_add_whole(key, value, nocase, descending);
}

size_t sort_key_size(struct slice bytes, bool descending)
{
    static const size_t sizes[] = {[TAG_NIL] = 1,
                                   [TAG_BOOL] = 2,
                                   [TAG_NUMBER] = NUMBER_SIZE,
                                   [TAG_REFERENCE] = 1 + sizeof(uint64_t),
                                   [TAG_NAN] = 1};
    uint8_t zero = descending ? 0xff : 0;
    enum tag tag = bytes.size > 0 ? bytes.data[0] ^ zero : 0;

    if (tag != TAG_STRING && tag != TAG_BYTES)
        return tag <= TAG_NAN && sizes[tag] <= bytes.size ? sizes[tag] : 0;
    for (size_t at = 1; at + 1 < bytes.size; at++) {
        if (bytes.data[at] == zero && bytes.data[++at] == zero)
            return at + 1;
    }
    return 0;
}

gem_value sort_key_number(struct slice bytes, bool descending)
{
    uint8_t spelled[NUMBER_SIZE];

    if (bytes.size < NUMBER_SIZE)
        return gem_nil();
    memcpy(spelled, bytes.data, NUMBER_SIZE);
    if (descending)
        sort_key_invert(spelled, NUMBER_SIZE);
    if (spelled[0] != TAG_NUMBER)
        return gem_nil();

    double real = real_of(load_u64(spelled + 1));
    if (real < (double)INT64_MIN || real >= 0x1p63 || (double)(int64_t)real != real)
        return gem_double(real);
    return gem_int((int64_t)real + (spelled[NUMBER_SIZE - 2] << 8 | spelled[NUMBER_SIZE - 1]));
}
