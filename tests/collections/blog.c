/* The declarations that the tests of collections share. */
#include "tests/collections/blog.h"

gem_declaration *declare_users(void)
{
    gem_declaration *users = gem_declare_collection("users");

    gem_declare_field(users, "name", "string", .max = gem_int(10));
    gem_declare_field(users, "email", "email", .unique = true, .optional = true);
    gem_declare_field(users, "follows", "list", .of = "ref", .to = "users");
    return users;
}

gem_declaration *declare_posts(void)
{
    gem_declaration *posts = gem_declare_collection("posts");

    gem_declare_field(posts, "title", "string");
    gem_declare_field(posts, "author", "ref", .to = "users", .on_delete = "cascade");
    gem_declare_field(posts, "editor", "ref", .to = "users", .on_delete = "clear");
    gem_declare_field(posts, "parent", "ref", .to = "posts", .optional = true);
    gem_declare_field(posts, "tags", "list", .of = "string", .max = gem_int(4));
    gem_declare_field(posts, "score", "integer", .default_value = gem_int(0), .min = gem_int(0));
    gem_declare_field(posts, "state", "enum", .values = GEM_LIST("draft", "sent"),
                      .default_value = gem_string("draft"));
    gem_declare_field(posts, "extra", "json", .optional = true);
    gem_declare_index(posts, "author, id desc");
    gem_declare_index(posts, "tags");
    gem_declare_index(posts, "state, score");
    return posts;
}

void blog_apply(void)
{
    IN(first, gem_apply_declarations());
    rivals_catch_up();
}

void blog_open(gem_isolation isolation)
{
    rivals_login(isolation);
    declare_users();
    declare_posts();
    blog_apply();
}

gem_object *new_user(const char *name)
{
    return gem_create("users", GEM_FIELD("name", name));
}

gem_object *new_post(const char *title, gem_object *author, int score)
{
    return gem_create("posts", GEM_FIELD("title", title), GEM_FIELD("author", author),
                      GEM_FIELD("score", score));
}

gem_object *words(const char *text)
{
    gem_object *list = gem_new_array();
    char *rest = test_format("%s", text);

    for (const char *word; text[0] != '\0' && (word = strsep(&rest, " ")) != NULL;)
        gem_add(list, word);
    return list;
}

char *all_of(gem_query *query, const char *field)
{
    char *text = test_format("%s", "");

    for (gem_object *record; (record = gem_query_next(query)) != NULL;) {
        gem_value value = gem_get(record, field);
        text = talloc_strdup_append(text, text[0] != '\0' ? " " : "");
        text = value.type == GEM_INT ? talloc_asprintf_append(text, "%lld", (long long)value.integer)
                                     : talloc_strdup_append(text, gem_as_string(value));
    }
    return text;
}

void assert_verifies(void)
{
    ASSERT_CONTAINS(GEMPOOL_OK(test_repository(), "verify"), "found no damage");
}
