/* Parses the lines of an export that hold gempool's own records: migrations, stored replies and the log. */
#include <gempool/log.h>

#include "control/data/notation.h"
#include "control/data/parser_state.h"
#include "db/core/json_get.h"

static void add_to_key(struct held_key *room, gem_value name, const char *what)
{
    check_name(name, what);
    if (strlen(name.string) != name.size)
        REFUSE("%s cannot have a NUL", what);
    key_extend(room, (struct slice){name.bytes, name.size + 1});
}

void parse_migration_line(struct parser *parser)
{
    struct held_key room;

    key_hold(&room, key_of(ID_MIGRATIONS));
    add_to_key(&room, parser_take(parser, "application", TYPE_BIT(GEM_STRING)), "an application's name");
    add_to_key(&room, parser_take(parser, "migration", TYPE_BIT(GEM_STRING)), "a migration's name");
    room.key.size--;
    parser_add_fields(parser, migration_fields);
    parser_put_new(parser, room.key, "migration");
}

void parse_fence_line(struct parser *parser)
{
    struct held_key room;

    key_hold(&room, key_of(ID_MIGRATIONS));
    add_to_key(&room, parser_take(parser, "fence", TYPE_BIT(GEM_STRING)), "an application's name");
    room.key.size--;
    parser_add_fields(parser, fence_fields);
    parser_put_new(parser, room.key, "fence");
}

void parse_reply_line(struct parser *parser)
{
    uint8_t by_time[sizeof(uint64_t) + REPLY_KEY_SIZE];
    uint8_t *subkey = by_time + sizeof(uint64_t);
    gem_value name = parser_take(parser, "reply", TYPE_BIT(GEM_BYTES));

    if (name.size != REPLY_KEY_SIZE)
        REFUSE("\"reply\" must have %d bytes", REPLY_KEY_SIZE);
    memcpy(subkey, name.bytes, name.size);
    parser_add_fields(parser, reply_fields);
    store_u64(by_time, (uint64_t)element_in(GEM_DICT, buffer_slice(&parser->record)).integer);
    parser_put_new(parser, (struct key){ID_REPLIES, subkey, REPLY_KEY_SIZE}, "reply");
    parser_put(parser, (struct key){ID_REPLIES_BY_TIME, by_time, sizeof by_time});
}

static int64_t take_entry_id(struct parser *parser, const char *name)
{
    int64_t id = (int64_t)notation_read_id(parser_required(parser, name), name);

    parser->last_entry = id > parser->last_entry ? id : parser->last_entry;
    return id;
}

void parse_last_entry_line(struct parser *parser)
{
    take_entry_id(parser, "last_entry");
}

void parse_entry_line(struct parser *parser)
{
    uint8_t subkey[1 + sizeof(uint64_t)] = {LOG_ENTRY_TAG};
    json_int_t priority = json_number(parser->parsed->lines->object, "priority");

    store_u64(subkey + 1, (uint64_t)take_entry_id(parser, "entry"));
    if (priority < GEM_LOG_TRACE || priority > GEM_LOG_FATAL)
        REFUSE("\"priority\" must be from %d to %d", GEM_LOG_TRACE, GEM_LOG_FATAL);
    parser_add_fields(parser, log_entry_fields);
    parser_put_new(parser, (struct key){ID_LOG, subkey, sizeof subkey}, "entry");
}
