/* Follows the FastCGI responder protocol, record by record. */
#include "fcgi-worker/fastcgi/assembly.h"

#include <stdio.h>

enum {
    PARAMS_LIMIT = 128 << 10
};

static enum assembly_result malformed(struct assembly *assembly, const char *problem)
{
    assembly->problem = problem;
    return ASSEMBLY_MALFORMED;
}

static bool asks_for(struct slice query, const char *wanted)
{
    struct slice name;
    struct slice value;

    while (fcgi_pair_take(&query, &name, &value)) {
        if (name.size == strlen(wanted) && memcmp(name.data, wanted, name.size) == 0)
            return true;
    }
    return false;
}

/* libfcgi's own answer overflows its stack when a name is repeated. Here each is answered once. */
static void answer_values(const struct assembly *assembly, struct slice query, struct buffer *output)
{
    const struct {
        const char *name;
        int value;
    } known[] = {{FCGI_MAX_CONNS, assembly->limits->max_connections},
                 {FCGI_MAX_REQS, assembly->limits->max_connections},
                 {FCGI_MPXS_CONNS, 0}};
    uint8_t pairs[128];
    size_t size = 0;

    for (size_t i = 0; i < sizeof known / sizeof known[0]; i++) {
        if (!asks_for(query, known[i].name))
            continue;
        size_t name_size = strlen(known[i].name);
        size_t both = (size_t)snprintf((char *)pairs + size + 2, 32, "%s%d", known[i].name, known[i].value);
        pairs[size] = (uint8_t)name_size;
        pairs[size + 1] = (uint8_t)(both - name_size);
        size += 2 + both;
    }
    fcgi_record_add(output, FCGI_GET_VALUES_RESULT, FCGI_NULL_REQUEST_ID, (struct slice){pairs, size});
}

static void manage(const struct assembly *assembly, const struct fcgi_record *record, struct buffer *output)
{
    FCGI_UnknownTypeBody unknown = {.type = record->type};

    if (record->type == FCGI_GET_VALUES)
        answer_values(assembly, record->content, output);
    else
        fcgi_record_add(output, FCGI_UNKNOWN_TYPE, FCGI_NULL_REQUEST_ID,
                        (struct slice){(const uint8_t *)&unknown, sizeof unknown});
}

/* Notes what a begin record of the right size says. Returns whether its role is the one served. */
static bool note_begin(struct assembly *assembly, const struct fcgi_record *record)
{
    const FCGI_BeginRequestBody *body = (const FCGI_BeginRequestBody *)record->content.data;

    assembly->id = record->id;
    assembly->keep_connection = (body->flags & FCGI_KEEP_CONN) != 0;
    return body->roleB1 == 0 && body->roleB0 == FCGI_RESPONDER;
}

static void end_input(struct assembly *assembly)
{
    assembly->stage = STAGE_BETWEEN;
    assembly->finished = !assembly->keep_connection;
}

static enum assembly_result begin(struct assembly *assembly, const struct fcgi_record *record,
                                  struct buffer *output)
{
    if (record->content.size != sizeof(FCGI_BeginRequestBody))
        return malformed(assembly, "a begin record has the wrong size");
    if (assembly->stage != STAGE_BETWEEN) {
        if (record->id == assembly->id)
            return malformed(assembly, "a request begins twice");
        fcgi_end_add(output, record->id, FCGI_CANT_MPX_CONN);
    } else if (note_begin(assembly, record)) {
        assembly->stage = STAGE_PARAMS;
    } else {
        fcgi_end_add(output, record->id, FCGI_UNKNOWN_ROLE);
        end_input(assembly);
    }
    return ASSEMBLY_MORE;
}

/* An abort is handled here, since libfcgi would take it for the end of the body, and run half a request. */
static void abort_request(struct assembly *assembly, struct buffer *output)
{
    if (assembly->stage != STAGE_DISCARDING)
        fcgi_end_add(output, assembly->id, FCGI_REQUEST_COMPLETE);
    buffer_clear(&assembly->params);
    buffer_clear(&assembly->body);
    end_input(assembly);
}

/* The rest must still be read: left unread, it would break the next request or reset the connection. */
static enum assembly_result too_large(struct assembly *assembly)
{
    buffer_clear(&assembly->body);
    assembly->stage = STAGE_DISCARDING;
    return ASSEMBLY_TOO_LARGE;
}

static bool length_agrees(size_t declared_length, size_t size)
{
    return declared_length == LENGTH_UNDECLARED || declared_length == size;
}

static enum assembly_result add_params(struct assembly *assembly, struct slice content)
{
    if (content.size > PARAMS_LIMIT - assembly->params.size)
        return malformed(assembly, "the parameters are longer than 128 KB");
    buffer_add(&assembly->params, content.data, content.size);
    if (content.size > 0)
        return ASSEMBLY_MORE;

    const char *problem = fcgi_params_check(buffer_slice(&assembly->params), &assembly->declared_length);
    if (problem != NULL)
        return malformed(assembly, problem);
    if (assembly->declared_length != LENGTH_UNDECLARED &&
        assembly->declared_length > assembly->limits->body_limit)
        return too_large(assembly);
    assembly->stage = STAGE_BODY;
    return ASSEMBLY_MORE;
}

static enum assembly_result add_body(struct assembly *assembly, struct slice content)
{
    size_t size = assembly->body.size + content.size;

    if (size > assembly->declared_length)
        return malformed(assembly, "the body is longer than CONTENT_LENGTH");
    if (size > assembly->limits->body_limit)
        return too_large(assembly);
    buffer_add(&assembly->body, content.data, content.size);
    if (content.size > 0)
        return ASSEMBLY_MORE;
    if (!length_agrees(assembly->declared_length, size))
        return malformed(assembly, "the body is shorter than CONTENT_LENGTH");
    end_input(assembly);
    return ASSEMBLY_COMPLETE;
}

enum assembly_result assembly_add(struct assembly *assembly, const struct fcgi_record *record,
                                  struct buffer *output)
{
    if (record->version != FCGI_VERSION_1)
        return malformed(assembly, "it is not FastCGI version 1");
    if (record->id == FCGI_NULL_REQUEST_ID) {
        manage(assembly, record, output);
        return ASSEMBLY_MORE;
    }
    if (record->type == FCGI_BEGIN_REQUEST)
        return begin(assembly, record, output);
    if (assembly->stage == STAGE_BETWEEN || record->id != assembly->id)
        return ASSEMBLY_MORE; /* the protocol says to ignore the records of a request that is not active */
    if (record->type == FCGI_ABORT_REQUEST) {
        abort_request(assembly, output);
        return ASSEMBLY_MORE;
    }
    if (record->type != (assembly->stage == STAGE_PARAMS ? FCGI_PARAMS : FCGI_STDIN))
        return malformed(assembly, "a record is out of order");
    if (assembly->stage == STAGE_PARAMS)
        return add_params(assembly, record->content);
    if (assembly->stage == STAGE_BODY)
        return add_body(assembly, record->content);
    if (record->content.size == 0)
        end_input(assembly);
    return ASSEMBLY_MORE;
}

size_t assembly_body_wanted(const struct assembly *assembly, const struct fcgi_record *record)
{
    if (assembly->stage != STAGE_BODY || assembly->body.size > 0 || record->type != FCGI_STDIN ||
        record->content.size == 0)
        return 0;
    return assembly->declared_length == LENGTH_UNDECLARED ? assembly->limits->body_limit
                                                          : assembly->declared_length;
}

/* libfcgi skips padding only after a stream's content. It reads any other as more records, unchecked. */
static bool was_padded(const struct fcgi_record *record, struct slice rest)
{
    return rest.data != record->content.data + record->content.size;
}

/* Takes a stream of at most one record, and its end. */
static bool take_stream(struct slice *input, uint8_t type, uint16_t id, struct slice *content)
{
    struct fcgi_record record;

    for (int i = 0; i < 2; i++) {
        if (!fcgi_record_take(input, &record) || record.version != FCGI_VERSION_1 || record.type != type ||
            record.id != id)
            return false;
        if (i == 0)
            *content = record.content;
        if (record.content.size == 0)
            return !was_padded(&record, *input);
    }
    return false;
}

bool assembly_is_whole(struct assembly *assembly, struct slice input, size_t *body_size)
{
    struct fcgi_record first;
    struct slice params;
    struct slice body;
    size_t declared_length;

    if (!fcgi_record_take(&input, &first) || was_padded(&first, input) || first.version != FCGI_VERSION_1 ||
        first.type != FCGI_BEGIN_REQUEST || first.id == FCGI_NULL_REQUEST_ID ||
        first.content.size != sizeof(FCGI_BeginRequestBody) || !note_begin(assembly, &first))
        return false;
    if (!take_stream(&input, FCGI_PARAMS, first.id, &params) ||
        !take_stream(&input, FCGI_STDIN, first.id, &body) || input.size > 0)
        return false;
    if (fcgi_params_check(params, &declared_length) != NULL || !length_agrees(declared_length, body.size) ||
        body.size > assembly->limits->body_limit)
        return false;
    *body_size = body.size;
    end_input(assembly);
    return true;
}
