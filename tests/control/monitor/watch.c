/* Walks JSON, and steers probe.c. */
#include "tests/control/monitor/watch.h"

#include <stdlib.h>
#include <unistd.h>

static int release(json_t **value)
{
    json_decref(*value);
    return 0;
}

const json_t *parsed(const char *text)
{
    json_t **value = talloc(test_context(), json_t *);

    *value = json_loads(text, JSON_DISABLE_EOF_CHECK | JSON_ALLOW_NUL, NULL);
    talloc_set_destructor(value, release);
    ck_assert_msg(*value != NULL, "not JSON: %.1000s", text);
    return *value;
}

const json_t *value_at(const json_t *value, const char *path)
{
    for (char *rest = test_format("%s", path); rest != NULL;) {
        const char *step = strsep(&rest, ".");
        value = json_is_array(value) ? json_array_get(value, strtoul(step, NULL, 10))
                                     : json_object_get(value, step);
    }
    return value;
}

long number_at(const json_t *value, const char *path)
{
    ck_assert_msg(json_is_integer(value_at(value, path)), "no number at %s", path);
    return (long)json_integer_value(value_at(value, path));
}

const char *text_at(const json_t *value, const char *path)
{
    ck_assert_msg(json_is_string(value_at(value, path)), "no text at %s", path);
    return json_string_value(value_at(value, path));
}

void lose_one_conflict(const char *method, int cell)
{
    int arrivals = site_lines("rival.ran");

    gate_close("rival");
    int loser = site_send(0, test_format("%s /bump?cell=%d&gate=%s", method, cell, site_file("rival")));
    WAIT_UNTIL(site_lines("rival.ran") > arrivals);
    ASSERT_CONTAINS(site_ask(1, test_format("POST /bump?cell=%d", cell)), "Status: 200");
    gate_open("rival");
    ASSERT_CONTAINS(peer_read(loser).text, "Status: 200");
    ck_assert_int_eq(site_lines("rival.ran"), arrivals + 2);
    close(loser);
}

void bump_a_cell(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /bump?cell=%d", rand_r(seed) % 3);

    if (reply.status != 200)
        load_fail(load, reply);
}

char *await_address(struct test_process process)
{
    static const char start[] = "http://127.0.0.1:";
    char *output;

    WAIT_UNTIL(((output = test_read_file(process.out_path)) != NULL && strchr(output, '\n') != NULL) ||
               !test_process_alive(process.pid));
    char *address = output != NULL ? strstr(output, start) : NULL;
    ck_assert_msg(address != NULL, "it gave no address: %s", test_read_file(process.err_path));
    return test_format("%.*s", (int)strcspn(address + strlen(start), " \n"), address + strlen(start));
}

struct console console;

void open_console(void)
{
    console.process = GEMPOOL_SPAWN(site.home, "console");

    const char *address = await_address(console.process);
    ASSERT_CONTAINS(address, "/#token=");
    console.url = test_format("http://127.0.0.1:%s", address);
    console.token = strchr(address, '=') + 1;
    console.port = (int)strtol(address, NULL, 10);
}
