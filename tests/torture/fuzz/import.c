/* The input is an export. It is refused with a message, or becomes sound records that refer only to one
 * another. */
#include <gempool/exception.h>
#include <stdio.h>

#include "control/data/parser.h"
#include "db/wire/record.h"
#include "tests/torture/fuzz/fuzz.h"

struct reading {
    TALLOC_CTX *context;
    FILE *file;
    struct buffer keys;
    struct buffer references;
};

static bool has(void *data, struct key key)
{
    const struct reading *reading = data;

    for (struct reader keys = reader_of(buffer_slice(&reading->keys)); keys.left > 0;) {
        if (key_compare(read_key(&keys), key) == 0)
            return true;
    }
    return false;
}

static void put(void *data, struct key key, struct slice record)
{
    struct reading *reading = data;
    struct reader values = reader_of(record);

    EXPECT(key.size <= SUBKEY_LIMIT && record_well_formed(record));
    write_key(&reading->keys, key);
    for (uint64_t id; read_next_reference(&values, &id);)
        write_varint(&reading->references, id);
}

static void parse(void *data)
{
    struct reading *reading = data;
    struct parsed parsed;

    parse_export(reading->context, reading->file, fuzz_folder(), (struct sink){put, has, reading}, &parsed);
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    struct reading reading = {
        context, fmemopen((void *)input.data, input.size, "r"), {.owner = context}, {.owner = context}};
    const gem_exception *exception = gem_guard(parse, NULL, &reading);

    fclose(reading.file);
    if (exception != NULL) {
        EXPECT(gem_exception_message(exception)[0] != '\0');
        return;
    }
    /* Invariant 7. The repository's own objects are there without a record. */
    for (struct reader ids = reader_of(buffer_slice(&reading.references)); ids.left > 0;) {
        uint64_t id = read_varint(&ids);
        EXPECT(id < ID_FIRST_FREE || has(&reading, key_of(id)));
    }
}
