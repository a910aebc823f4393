/* The input is a content type, a newline, and a body. What comes of it must be as request.h promises. */
#include "fcgi-worker/http/multipart.h"
#include "tests/torture/fuzz/fuzz.h"

static void check_upload(const struct upload *upload, size_t earliest, size_t body_size)
{
    EXPECT(is_text(upload->field) && is_text(upload->name) && is_text(upload->type));
    EXPECT(upload->offset >= earliest && upload->offset <= body_size &&
           upload->size <= body_size - upload->offset);
    EXPECT(strlen(upload->name) <= FILE_NAME_LIMIT);
    for (const char *at = upload->name; *at != '\0'; at++)
        EXPECT((unsigned char)*at >= ' ' && *at != 0x7f && *at != '/' && *at != '\\');
    for (const char *at = upload->type; *at != '\0'; at++)
        EXPECT((unsigned char)*at >= ' ' && (*at < 'A' || *at > 'Z'));
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    const char *type = take_line(context, &input);
    struct buffer fields = {.owner = context};
    struct buffer uploads = {.owner = context};
    size_t earliest = 0;

    if (multipart_decode(input, type, &fields, &uploads) != NULL)
        return;
    for (size_t i = 0; i < fields.size / sizeof(struct field); i++) {
        const struct field *field = (const struct field *)fields.data + i;
        EXPECT(is_text(field->name) && is_text(field->value));
    }
    for (size_t i = 0; i < uploads.size / sizeof(struct upload); i++) {
        const struct upload *upload = (const struct upload *)uploads.data + i;
        check_upload(upload, earliest, input.size);
        earliest = upload->offset + upload->size;
    }
}
