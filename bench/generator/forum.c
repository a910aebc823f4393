/* The workloads of bench/forum.lua. The fields of a reply may come in any order. */
#include <err.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "bench/generator/numbers.h"
#include "bench/generator/workload.h"

enum {
    USERS = 5000,
    TAGS = 50,
    LISTED = 20,
    BODY_SIZE = 360,
    BATCH = 1000, /* posts in one commit of a load */
    AUDITED = 100 /* the first users, whose counts must rise by exactly what they posted */
};

#define SENTENCE "The quick brown fox jumps over the lazy dog. "
#define SENTENCES SENTENCE SENTENCE SENTENCE

static const char text[] = SENTENCES SENTENCES SENTENCES SENTENCE;
static struct numbers new_ids;
static long post_counts[AUDITED + 1];
static long last_slug, last_slug_id;

static __attribute__((format(printf, 2, 3))) bool contains(const char *body, const char *format, ...)
{
    char wanted[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(wanted, sizeof wanted, format, arguments);
    va_end(arguments);
    return strstr(body, wanted) != NULL;
}

static long field(const char *body, const char *label)
{
    return number_after(&body, label);
}

static void ask_show(struct client *client, long posts)
{
    client->subject = random() % posts + 1;
    client_send(client, NULL, "/posts/%ld", client->subject);
}

static bool is_post(struct client *client, const char *body)
{
    long id = client->subject, subject = id * 48271 % 1000003, user = id * 7919 % 1000003 % USERS + 1;

    return contains(body, "\"title\":\"On subject %ld, by user %ld in tag%ld\"", subject, user, id % TAGS) &&
           contains(body, "\"slug\":\"subject-%ld-%ld\"", subject, id) &&
           contains(body, "\"body\":\"%.*s\"", BODY_SIZE, text + id % 45) &&
           field(body, "\"name\":\"user ") == user && field(body, "\"tag\":\"tag") == id % TAGS &&
           field(body, "\"votes\":") == id % 100;
}

static void ask_list(struct client *client, long posts)
{
    client->subject = random() % TAGS;
    client->amount = posts;
    client_send(client, NULL, "/tags/tag%ld", client->subject);
}

/* Each title names its post's author and tag. The tags were loaded in turn, which bounds the newest id from
 * below. */
static bool is_list(struct client *client, const char *body)
{
    long count = 0, last_id = 0;

    for (const char *item = strchr(body, '{'); item != NULL; item = strchr(item + 1, '{')) {
        long id = field(item, "\"id\":"), user = field(item, "\"author\":\"user ");

        if (count++ == 0 ? id <= client->amount - TAGS : id >= last_id)
            return false;
        if (user < 1 || field(item, "by user ") != user || field(item, "in tag") != client->subject)
            return false;
        last_id = id;
    }
    return count == LISTED;
}

/* Slugs lie scattered among those that were loaded. Their last part keeps them unique. */
static void write_slug(char slug[static 64], long number)
{
    snprintf(slug, 64, "subject-%ld-%lx", number % 1000003 * 48271 % 1000003, number);
}

static void ask_add(struct client *client, long posts)
{
    static long number;
    long tag = random() % TAGS;
    char slug[64], form[1024];

    (void)posts;
    number = number == 0 ? now_ns() : number + 1;
    client->subject = number;
    client->other = random() % USERS + 1;
    write_slug(slug, number);
    snprintf(form, sizeof form,
             "title=On subject %ld%%2C by user %ld in tag%ld&slug=%s&tag=tag%ld&author=%ld&body=%.*s",
             number % 1000003, client->other, tag, slug, tag, client->other, BODY_SIZE, text);
    for (char *space = form; (space = strchr(space, ' ')) != NULL;)
        *space = '+';
    client_send(client, form, "/posts");
}

static bool is_new_id(struct client *client, const char *body)
{
    long last = client->value;

    client->value = field(body, "\"id\":");
    numbers_append(&new_ids, client->value);
    return client->value > last;
}

static bool is_added(struct client *client, const char *body)
{
    if (client->other <= AUDITED)
        post_counts[client->other]++;
    last_slug = client->subject;
    last_slug_id = field(body, "\"id\":");
    return is_new_id(client, body);
}

static void audit_last_post(struct client *client)
{
    char slug[64];

    write_slug(slug, last_slug);
    client_send(client, NULL, "/slugs/%s", slug);

    const char *body = client_await(client);
    if (!contains(body, "\"body\":\"%.*s\"", BODY_SIZE, text) ||
        !(contains(body, "\"id\":%ld,", last_slug_id) || contains(body, "\"id\":%ld}", last_slug_id)))
        client_reject(client);
}

/* Unless the ids are dense, they need only differ. */
static void audit_posts(bool before, bool dense)
{
    struct client client = {0};

    client_connect(&client);
    for (long id = 1; id <= AUDITED; id++) {
        client_send(&client, NULL, "/users/%ld", id);

        long count = field(client_await(&client), "\"posts\":");
        if (!before && count != post_counts[id])
            errx(1, "user %ld has %ld posts, and should have %ld", id, count, post_counts[id]);
        post_counts[id] = count;
    }
    if (!before) {
        numbers_expect_steps(&new_ids, dense ? 1 : 0);
        audit_last_post(&client);
    }
    close(client.fd);
}

static void audit_adds(bool before)
{
    audit_posts(before, true);
}

/* A declared collection's ids have gaps, and each gem has a block of them. */
static bool is_posted(struct client *client, const char *body)
{
    client->value = 0;
    return is_added(client, body);
}

static void audit_sparse_adds(bool before)
{
    audit_posts(before, false);
}

static void ask_sum(struct client *client, long posts)
{
    client->amount = posts;
    client_send(client, NULL, "/sum");
}

/* A post has as many votes as the last two digits of its id say. */
static bool is_sum(struct client *client, const char *body)
{
    long posts = field(body, "\"posts\":"), rest = posts % 100;

    return posts >= client->amount && field(body, "\"votes\":") == posts / 100 * 4950 + rest * (rest + 1) / 2;
}

static void ask_load(struct client *client, long posts)
{
    char form[32];

    (void)posts;
    snprintf(form, sizeof form, "count=%d", BATCH);
    client_send(client, form, "/load");
}

static void audit_loads(bool before)
{
    if (!before)
        numbers_expect_steps(&new_ids, BATCH);
}

const struct workload forum_workloads[] = {
    {"show", ask_show, is_post, NULL},
    {"list", ask_list, is_list, NULL},
    {"add", ask_add, is_added, audit_adds},
    {"sum", ask_sum, is_sum, NULL},
    {"load", ask_load, is_new_id, audit_loads},
    {"post", ask_add, is_posted, audit_sparse_adds},
    {0},
};
