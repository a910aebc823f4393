/*
 * The input is a page, and after a NUL the partial "p". It is filled from objects in a real session. Whatever
 * the template, the data's markup must be escaped unless a tag asks for it raw.
 */
#include <gempool.h>

#include "fcgi-worker/templates/library.h"
#include "fcgi-worker/templates/render.h"
#include "tests/torture/fuzz/fuzz.h"

#define MARKUP "<\xc3\xa9>"

static gem_object *data;

static gem_object *holding_two(gem_object *collection, gem_value first)
{
    gem_add(collection, first);
    gem_add(collection, MARKUP);
    return collection;
}

static void make_data(void)
{
    gem_login(fuzz_folder());

    gem_object *dict = gem_new_dict();
    gem_object *inner = gem_new_object("Inner");
    data = gem_new_object("Outer");
    gem_set(inner, "s", MARKUP "\nline");
    gem_set(dict, 7, inner);
    gem_set(dict, MARKUP, inner);
    gem_set(data, "s", MARKUP);
    gem_set(data, "n", 0.5);
    gem_set(data, "y", gem_bytes("\0\xff", 2));
    gem_set_bool(data, "f", false);
    gem_set(data, "o", data);
    gem_set(data, "d", dict);
    gem_set(data, "x", gem_new_index(dict, "by s", "s"));
    gem_set(data, "c", gem_new_counter());
    gem_set(data, "a", holding_two(gem_new_array(), gem_reference(inner)));
    gem_set(data, "q", holding_two(gem_new_queue(), gem_int(1)));
    gem_set(data, "b", holding_two(gem_new_bag(), gem_string("z")));
    gem_set(gem_root(), "data", data);
    EXPECT(gem_commit());
    gem_set_option(GEM_OPTION_SPACE_SIZE, 1 << 20);
}

static void fill(void *filling)
{
    template_fill(filling);
}

static bool has(struct slice bytes, const char *text)
{
    return bytes.size > 0 && memmem(bytes.data, bytes.size, text, strlen(text)) != NULL;
}

/* Nested loops take a time that is exponential in their depth, which is the author's affair. */
static bool is_too_deep(const struct template *template)
{
    size_t loops = 0;

    for (size_t i = 0; i < template->count; i++)
        loops += template->nodes[i].kind == NODE_SECTION || template->nodes[i].kind == NODE_PARTIAL;
    return loops > 8;
}

static bool is_raw(const struct template *template)
{
    for (size_t i = 0; i < template->count; i++) {
        if (template->nodes[i].kind == NODE_RAW)
            return true;
    }
    return false;
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    struct library *library = library_new(context);
    size_t size = strnlen((const char *)input.data, input.size);
    size_t skipped = size + (size < input.size);
    const char *error = library_add(library, "page", (struct slice){input.data, size});

    if (data == NULL)
        make_data();
    if (error == NULL)
        error = library_add(library, "p", (struct slice){input.data + skipped, input.size - skipped});
    if (error == NULL)
        error = library_link(library);
    if (error != NULL) {
        EXPECT(error[0] == 'p');
        return;
    }

    const struct template *page = library_find(library, "page");
    const struct template *partial = library_find(library, "p");
    struct filling filling = {page, gem_reference(data), true, false, NULL, "/shop", {.owner = context}};
    if (is_too_deep(page) || is_too_deep(partial))
        return;
    if (gem_guard(fill, NULL, &filling) == NULL) {
        EXPECT(is_raw(page) || is_raw(partial) || has(input, "<") ||
               !has(buffer_slice(&filling.output), "<"));
        buffer_add_byte(&filling.output, '\0');
        EXPECT(is_text((const char *)filling.output.data));
    }
    gem_abort();
}
