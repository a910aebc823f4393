/* The application and the listener behind the transport's tests. */
#include "tests/fcgi-worker/echo.h"

#include <arpa/inet.h>
#include <fcgiapp.h>
#include <stdlib.h>
#include <unistd.h>

struct echo echo;
static struct loop *loop;

static void answer(void *data, struct fcgi_request *request)
{
    const char *name = FCGX_GetParam("NAME", request->params);
    const char *size = FCGX_GetParam("SIZE", request->params);
    struct buffer reply = peer_bytes();

    (void)data;
    echo.delivered++;
    if (FCGX_GetParam("HOLD", request->params) != NULL) {
        echo.held[echo.held_count++] = request;
        return;
    }
    if (request->body_too_large) {
        buffer_add_text(&reply, request->body.size == 0 ? "too large" : "too large, and stored");
    } else if (size != NULL) {
        size_t count = strtoul(size, NULL, 10);
        memset(buffer_reserve(&reply, count), 'x', count);
        reply.size = count;
    } else {
        buffer_add_text(&reply, name != NULL ? name : "");
        buffer_add_byte(&reply, ':');
        buffer_add(&reply, request->body.data, request->body.size);
    }
    fcgi_reply(request, buffer_slice(&reply));
    talloc_free(reply.data);
}

void echo_start(struct fcgi_limits limits)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;

    limits.body_limit = limits.body_limit != 0 ? limits.body_limit : 1 << 20;
    limits.max_connections = limits.max_connections != 0 ? limits.max_connections : 100;
    limits.idle_ms = limits.idle_ms != 0 ? limits.idle_ms : 60000;
    echo = (struct echo){.listener = socket(AF_INET, SOCK_STREAM, 0)};
    ck_assert_int_eq(bind(echo.listener, (struct sockaddr *)&address, size), 0);
    ck_assert_int_eq(listen(echo.listener, 128), 0);
    ck_assert_int_eq(getsockname(echo.listener, (struct sockaddr *)&address, &size), 0);
    echo.port = ntohs(address.sin_port);
    loop = loop_new(test_context());
    echo.server = fcgi_server_new(test_context(), loop, echo.listener, limits, answer, NULL);
    peer_pump = echo_turn;
}

void echo_turn(void)
{
    echo.turns++;
    loop_once(loop, 5);
}

/* Loopback delivers within send(), so only the server's own steps remain. */
void echo_turn_until_idle(void)
{
    for (int i = 0; i < 8; i++)
        loop_once(loop, 0);
}

void echo_check_serving(void)
{
    int fd = peer_connect(echo.port);

    ck_assert_str_eq(peer_ask(fd, PEER_REQUEST("here", "NAME=still")), "still:here");
    close(fd);
}
