/* Stores, finds and removes entries. */
#include "db/log/entries.h"

#include "db/core/log.h"
#include "db/session/records.h"

enum {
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

    records_put_values(session_for_writing(0), entry_key(room, (uint64_t)entry->id), values,
                       sizeof values / sizeof *values);
}

struct log_progress entries_progress(void)
{
    const struct record *record = records_get(session_for_reading(), progress_key(), READ_ASSERTED);
    struct log_progress progress = {0};

    if (record != NULL) {
        struct reader reader = reader_of(record_slice(record));
        progress.last_id = read_value(&reader).integer;
        progress.file = read_value(&reader).integer;
        progress.offset = read_value(&reader).integer;
    }
    return progress;
}

void entries_set_progress(struct log_progress progress)
{
    const gem_value values[] = {gem_int(progress.last_id), gem_int(progress.file), gem_int(progress.offset)};

    records_put_values(session_for_writing(0), progress_key(), values, sizeof values / sizeof *values);
}

/* The first or last entry whose id is from first to last. */
static gem_log_entry *seek(void *owner, int64_t first, int64_t last, bool reverse)
{
    gem_session *session = session_for_reading();
    uint8_t from[ENTRY_KEY_SIZE];
    uint8_t to[ENTRY_KEY_SIZE];
    struct held_key found;

    if (last < 1)
        return NULL;

    struct range range = {entry_key(from, first < 1 ? 1 : (uint64_t)first),
                          entry_key(to, (uint64_t)last + 1)};
    const struct record *record = records_seek(session, range, reverse, &found, READ_SETTLED);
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
    gem_session *session = session_for_writing(0);
    uint8_t room[ENTRY_KEY_SIZE];
    struct key key = entry_key(room, (uint64_t)id);

    if (records_get(session, key, READ_ASSERTED) == NULL)
        return false;
    records_delete(session, key);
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

int64_t gem_log_time(const gem_log_entry *entry)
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
