/*
 * Templates: Mustache over objects, escaped for HTML. docs/templates.md has the syntax.
 *
 * An application's templates are the files in its templates folder and the strings that it declares here.
 * Each is known by its name, such as "cart.html". One that is malformed, or that includes one that is
 * missing, stops the gem from starting.
 */
#ifndef GEMPOOL_TEMPLATE_H
#define GEMPOOL_TEMPLATE_H

#include <gempool/app.h>

/* Declares a template, in gem_app_init. Raises UsageError, with the line, or if the name is taken. */
void gem_template(gem_app *app, const char *name, const char *text);

/*
 * Declares what {{@name}} gives on every page. It is called each time a page comes to that tag, and never
 * otherwise. Raises UsageError if the name is taken, or has more than letters, digits and underscores.
 */
typedef gem_value gem_template_source(gem_request *request, const char *name);
void gem_template_value(gem_app *app, const char *name, gem_template_source *source);

/*
 * Sets the reply's body to a template, filled from data: an object, any other value, or NULL. It is sent as
 * HTML, unless the name ends in .xml, or in .txt, which is plain text and escapes nothing.
 *
 * Raises UsageError for an unknown name. TypeError, for a value that cannot be shown, and LimitError name the
 * template and the line.
 */
#define gem_reply_page(request, name, data) gem_reply_page_with(request, name, GEM_VALUE(data))
void gem_reply_page_with(gem_request *request, const char *name, gem_value data);

/*
 * The same as a string, in temporary object space: .string and .size. It works in any of the application's
 * transactions and threads. There is no request, so a tag from gem_template_value raises UsageError.
 */
#define gem_render(name, data) gem_render_with(name, GEM_VALUE(data))
gem_value gem_render_with(const char *name, gem_value data);

#endif
