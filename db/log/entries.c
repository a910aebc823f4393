/* Stores, finds and removes entries. */
#include "db/log/entries.h"

#include "db/core/log.h"
#include "db/transaction/records.h"

enum {
    PLACE_LIMIT = 64,
    SUBKEY_PROGRESS = 1,
    SUBKEY_LOG_ENTRY = 2,
    ENTRY_KEY_SIZE = 1 + sizeof(uint64_t)
};

static struct key entry_key(uint8_t room[ENTRY_KEY_SIZE], uint64_t id)
{
    room[0] = SUBKEY_LOG_ENTRY;
    store_u64(room + 1, id);
    return (struct key){ID_LOG, room, ENTRY_KEY_SIZE};
}

static struct key progress_key(void)
{
    static const uint8_t subkey = SUBKEY_PROGRESS;

    return (struct key){ID_LOG, &subkey, 1};
}

void entries_put(const gem_log_entry *entry)
{
    const gem_value values[] = {gem_int(entry->time),           gem_int(entry->pid),
                                gem_int(entry->priority),       gem_string(entry->origin),
                                gem_string(entry->tag),         gem_string(entry->label),
                                gem_reference(entry->attached), gem_string(entry->details)};
    uint8_t room[ENTRY_KEY_SIZE];

    records_put_values(transaction_for_writing(0), entry_key(room, (uint64_t)entry->id), values,
                       sizeof values / sizeof *values);
}

/* The record holds the last id, and then a file, an offset and a number for each loader. */
static size_t read_places(struct log_progress places[PLACE_LIMIT])
{
    const struct record *record = records_get(transaction_for_reading(), progress_key(), READ_ASSERTED);
    size_t count = 0;

    if (record == NULL)
        return 0;

    struct reader reader = reader_of(record_slice(record));
    for (int64_t last_id = read_value(&reader).integer; reader.left > 0 && count < PLACE_LIMIT; count++) {
        places[count].last_id = last_id;
        places[count].file = read_value(&reader).integer;
        places[count].offset = read_value(&reader).integer;
        places[count].loader = reader.left > 0 ? read_value(&reader).integer : 0;
    }
    return count;
}

struct log_progress entries_progress(int64_t file)
{
    struct log_progress places[PLACE_LIMIT];
    size_t count = read_places(places);

    for (size_t i = 0; i < count; i++) {
        if (places[i].file == file)
            return places[i];
    }
    return (struct log_progress){.last_id = count > 0 ? places[0].last_id : 0, .file = file};
}

void entries_set_progress(struct log_progress progress)
{
    struct log_progress places[1 + PLACE_LIMIT] = {progress};
    gem_value values[1 + 3 * PLACE_LIMIT] = {gem_int(progress.last_id)};
    size_t count = 1 + read_places(places + 1);
    size_t used = 1;

    for (size_t i = 0; i < count && used < sizeof values / sizeof *values; i++) {
        if (i > 0 && places[i].loader == progress.loader)
            continue;
        values[used++] = gem_int(places[i].file);
        values[used++] = gem_int(places[i].offset);
        values[used++] = gem_int(places[i].loader);
    }
    records_put_values(transaction_for_writing(0), progress_key(), values, used);
}

/* The first or last entry whose id is from first to last. */
static gem_log_entry *seek(void *owner, int64_t first, int64_t last, bool reverse)
{
    struct transaction *transaction = transaction_for_reading();
    uint8_t from[ENTRY_KEY_SIZE];
    uint8_t to[ENTRY_KEY_SIZE];
    struct held_key found;

    if (last < 1)
        return NULL;

    struct range range = {entry_key(from, first < 1 ? 1 : (uint64_t)first),
                          entry_key(to, (uint64_t)last + 1)};
    const struct record *record = records_seek(transaction, range, reverse, &found, READ_UNCHECKED);
    if (record == NULL)
        return NULL;

    gem_log_entry *entry = must(talloc(owner, gem_log_entry));
    struct reader reader = {must(talloc_memdup(entry, record->bytes, record->size)), record->size, false};
    entry->id = (int64_t)load_u64(found.bytes + 1);
    entry->time = read_value(&reader).integer;
    entry->pid = (int)read_value(&reader).integer;
    entry->priority = (gem_priority)read_value(&reader).integer;
    entry->origin = read_value(&reader).string;
    entry->tag = read_value(&reader).string;
    entry->label = read_value(&reader).string;
    entry->attached = gem_as_object(read_value(&reader));
    entry->details = read_value(&reader).string;
    return entry;
}

gem_log_entry *gem_log_find(void *owner, int64_t id)
{
    return seek(owner, id, id, false);
}

gem_log_entry *gem_log_after(void *owner, int64_t id)
{
    return id == INT64_MAX ? NULL : seek(owner, id + 1, INT64_MAX, false);
}

gem_log_entry *gem_log_before(void *owner, int64_t id)
{
    return id < 1 ? NULL : seek(owner, 1, id - 1, true);
}

bool gem_log_remove(int64_t id)
{
    struct transaction *transaction = transaction_for_writing(0);
    uint8_t room[ENTRY_KEY_SIZE];
    struct key key = entry_key(room, (uint64_t)id);

    if (records_get(transaction, key, READ_ASSERTED) == NULL)
        return false;
    records_delete(transaction, key);
    return true;
}

static const gem_log_entry *given(const gem_log_entry *entry)
{
    if (entry == NULL)
        gem_raise(GEM_TYPE_ERROR, "the log entry is NULL");
    return entry;
}

int64_t gem_log_id(const gem_log_entry *entry)
{
    return given(entry)->id;
}

int64_t gem_log_time_ms(const gem_log_entry *entry)
{
    return given(entry)->time;
}

int gem_log_pid(const gem_log_entry *entry)
{
    return given(entry)->pid;
}

gem_priority gem_log_priority(const gem_log_entry *entry)
{
    return given(entry)->priority;
}

const char *gem_log_label(const gem_log_entry *entry)
{
    return given(entry)->label;
}

const char *gem_log_tag(const gem_log_entry *entry)
{
    return given(entry)->tag;
}

const char *gem_log_origin(const gem_log_entry *entry)
{
    return given(entry)->origin;
}

gem_object *gem_log_attached(const gem_log_entry *entry)
{
    return given(entry)->attached;
}
