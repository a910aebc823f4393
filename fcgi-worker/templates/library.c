/* Keeps templates and the sources of {{@name}}, and resolves the names by which they refer to each other. */
#include "fcgi-worker/templates/library.h"

#include "db/core/log.h"
#include "fcgi-worker/http/text.h"

struct source {
    const char *name;
    gem_template_source *function;
    const struct source *next;
};

struct library {
    struct template **templates; /* sorted by name */
    size_t count;
    const struct source *sources;
};

struct library *library_new(TALLOC_CTX *owner)
{
    return must(talloc_zero(owner, struct library));
}

/* Where the name is, or would go. */
static size_t place_of(const struct library *library, const char *name)
{
    size_t low = 0;

    for (size_t high = library->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (strcmp(library->templates[middle]->name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct template *library_find(const struct library *library, const char *name)
{
    size_t place = place_of(library, name);

    return place < library->count && strcmp(library->templates[place]->name, name) == 0
               ? library->templates[place]
               : NULL;
}

const char *library_add(struct library *library, const char *name, struct slice text)
{
    char *error = NULL;

    if (library_find(library, name) != NULL)
        return must(talloc_asprintf(library, "there is already a template called %s", name));

    struct template *template = template_parse(library, name, text, &error);
    if (template == NULL)
        return error;

    size_t place = place_of(library, name);
    library->templates =
        must(talloc_realloc(library, library->templates, struct template *, (unsigned)library->count + 1));
    for (size_t i = library->count++; i > place; i--)
        library->templates[i] = library->templates[i - 1];
    library->templates[place] = template;
    return NULL;
}

static gem_template_source *find_source(const struct library *library, const char *name)
{
    for (const struct source *source = library->sources; source != NULL; source = source->next) {
        if (strcmp(source->name, name) == 0)
            return source->function;
    }
    return NULL;
}

const char *library_add_source(struct library *library, const char *name, gem_template_source *source)
{
    if (name[0] == '\0' || name[strspn(name, ALPHANUMERIC "_")] != '\0')
        return must(
            talloc_asprintf(library, "\"%s\" is not a name of letters, digits and underscores", name));
    if (step_kind_of(name) != STEP_SUPPLIED || find_source(library, name) != NULL)
        return must(talloc_asprintf(library, "{{@%s}} already has a meaning", name));

    struct source *added = must(talloc(library, struct source));
    *added = (struct source){must(talloc_strdup(added, name)), source, library->sources};
    library->sources = added;
    return NULL;
}

const char *template_extension(const struct template *template)
{
    const char *dot = strrchr(template->name, '.');

    return dot != NULL && strchr(dot, '/') == NULL ? dot : "";
}

static const struct template *find_included(struct library *library, const struct template *from,
                                            const char *name)
{
    char *completed = must(talloc_asprintf(library, "%s%s", name, template_extension(from)));
    const struct template *exact = library_find(library, name);
    const struct template *found = exact != NULL ? exact : library_find(library, completed);

    talloc_free(completed);
    return found;
}

static const char *link_node(struct library *library, const struct template *template, struct node *node)
{
    if ((node->kind == NODE_PARTIAL || node->kind == NODE_LAYOUT) &&
        (node->target = find_included(library, template, node->name)) == NULL)
        return must(talloc_asprintf(library, "%s:%d: there is no template called %s", template->name,
                                    node->line, node->name));
    if (node->step_count > 0 && node->steps[0].kind == STEP_SUPPLIED &&
        (node->steps[0].source = find_source(library, node->steps[0].name + 1)) == NULL)
        return must(talloc_asprintf(library, "%s:%d: nothing defines %s", template->name, node->line,
                                    node->steps[0].name));
    return NULL;
}

const char *library_link(struct library *library)
{
    const char *error = NULL;

    for (size_t i = 0; i < library->count; i++) {
        const struct template *template = library->templates[i];
        for (size_t n = 0; error == NULL && n < template->count; n++)
            error = link_node(library, template, &template->nodes[n]);
    }
    return error;
}
