/* Sends WebDriver commands to a chromedriver on loopback. */
#include "tests/sites/browser.h"

#include <jansson.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/support/home.h"
#include "tests/support/http_client.h"

#define ELEMENT_KEY "element-6066-11e4-a52e-4f735466cecf"

static struct http_client *driver;
static const char *session = "/session";

/* Takes over the arguments, which may be NULL. */
static struct http_reply send_command(const char *method, const char *path, json_t *arguments)
{
    char *body = arguments != NULL ? json_dumps(arguments, 0) : NULL;

    http_send(driver, test_format("%s %s%s", method, session, path), "Content-Type: application/json\r\n",
              body != NULL ? body : "");
    free(body);
    json_decref(arguments);
    return http_receive(driver);
}

/* The reply's value, or that member of it, if it is text. */
static const char *result_of(struct http_reply reply, const char *member)
{
    json_t *whole = json_loads(reply.body, 0, NULL);
    const json_t *value = json_object_get(whole, "value");
    const char *text = json_string_value(member != NULL ? json_object_get(value, member) : value);
    const char *copy = test_format("%s", text != NULL ? text : "");

    json_decref(whole);
    return copy;
}

static const char *command(const char *method, const char *path, json_t *arguments, const char *member)
{
    struct http_reply reply = send_command(method, path, arguments);

    ck_assert_msg(reply.status == 200, "%s %s: status %d: %.600s", method, path, reply.status, reply.body);
    return result_of(reply, member);
}

static const char *find_chromium(void)
{
    char *found = TEST_RUN("sh", "-c", "command -v chromium || command -v chromium-browser").out;

    ck_assert_msg(found[0] != '\0', "there is no chromium on PATH: run scripts/install-packages test");
    found[strcspn(found, "\n")] = '\0';
    return found;
}

void browser_start(void)
{
    const char *chromium = find_chromium();
    int port = test_free_ports(1);
    const char *folder = test_folder();
    struct test_process process = test_spawn(
        (const char *const[]){"env", test_format("HOME=%s", folder), test_format("TMPDIR=%s", folder),
                              "chromedriver", test_format("--port=%d", port), NULL});

    WAIT_UNTIL(test_port_answers(port) || !test_process_alive(process.pid));
    ck_assert_msg(test_process_alive(process.pid), "chromedriver failed: %s",
                  test_read_file(process.err_path));
    driver = http_client_new(port);

    /* Nothing but loopback is to be reached, or looked up. */
    json_t *flags =
        json_pack("[ssssssssss]", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
                  "--disable-background-networking", "--disable-component-update", "--disable-sync",
                  "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                  test_format("--user-data-dir=%s/profile", folder));
    if (geteuid() == 0)
        json_array_append_new(flags, json_string("--no-sandbox"));

    json_t *wishes = json_pack("{s{s{s{ss so}}}}", "capabilities", "alwaysMatch", "goog:chromeOptions",
                               "binary", chromium, "args", flags);
    session = test_format("/session/%s", command("POST", "", wishes, "sessionId"));
}

void browser_quit(void)
{
    command("DELETE", "", NULL, NULL);
}

static json_t *script(const char *expression)
{
    return json_pack("{ss s[]}", "script", test_format("return String(%s)", expression), "args");
}

const char *browser_evaluate(const char *expression)
{
    return command("POST", "/execute/sync", script(expression), NULL);
}

const char *browser_texts(const char *selector)
{
    return browser_evaluate(test_format(
        "[...document.querySelectorAll(`%s`)].map(each => each.textContent).join('|')", selector));
}

/* A script fails while one page gives way to the next. */
static bool has_left(const char *url)
{
    const char *test = test_format("location.href != `%s` && document.readyState == 'complete'", url);

    return strcmp(result_of(send_command("POST", "/execute/sync", script(test)), NULL), "true") == 0;
}

/* A click returns before the navigation that it causes has begun. */
static void navigate_by(const char *path)
{
    const char *url = browser_evaluate("location.href");

    command("POST", path, json_object(), NULL);
    WAIT_UNTIL(has_left(url));
}

void browser_go(const char *url)
{
    command("POST", "/url", json_pack("{ss}", "url", url), NULL);
}

void browser_back(void)
{
    navigate_by("/back");
}

void browser_reload(void)
{
    command("POST", "/refresh", json_object(), NULL);
}

static const char *element(const char *selector)
{
    json_t *query = json_pack("{ss ss}", "using", "css selector", "value", selector);

    return test_format("/element/%s", command("POST", "/element", query, ELEMENT_KEY));
}

void browser_follow(const char *selector)
{
    navigate_by(test_format("%s/click", element(selector)));
}

void browser_type(const char *selector, const char *text)
{
    command("POST", test_format("%s/value", element(selector)), json_pack("{ss}", "text", text), NULL);
}

const char *browser_tab(void)
{
    return command("GET", "/window", NULL, NULL);
}

const char *browser_new_tab(void)
{
    return command("POST", "/window/new", json_pack("{ss}", "type", "tab"), "handle");
}

void browser_switch(const char *tab)
{
    command("POST", "/window", json_pack("{ss}", "handle", tab), NULL);
}
