/*
 * Sends the input to a real connection twice: whole, which libfcgi may read by itself, and in pieces, which
 * are gathered first. Both must deliver the same requests.
 */
#include <sys/socket.h>
#include <unistd.h>

#include "fcgi-worker/fastcgi/connection.h"
#include "tests/torture/fuzz/fuzz.h"

enum {
    BODY_LIMIT = 300,
    PIECES = 8
};

static struct loop *loop;
static struct fcgi_server *server;
static struct buffer *delivered;

static void answer(void *data, struct fcgi_request *request)
{
    (void)data;
    EXPECT(request->body.size <= BODY_LIMIT && !(request->body_too_large && request->body.size > 0));
    for (char **each = request->params; *each != NULL; each++)
        buffer_add(delivered, *each, strlen(*each) + 1);
    buffer_add_byte(delivered, request->body_too_large);
    buffer_add(delivered, request->body.data, request->body.size);
    fcgi_reply(request, (struct slice){(const uint8_t *)"ok", 2});
}

/* Replies are read all along, as a web server would. */
static void turn_until_idle(int peer)
{
    uint8_t replies[4096];

    do {
        while (recv(peer, replies, sizeof replies, 0) > 0) {
        }
        loop_once(loop, 0);
    } while (!TAILQ_EMPTY(&server->connections) &&
             fcgi_connection_is_ready(TAILQ_FIRST(&server->connections)));
}

static struct buffer deliveries(TALLOC_CTX *context, struct slice input, size_t piece)
{
    struct buffer requests = {.owner = context};
    int ends[2];

    delivered = &requests;
    EXPECT(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    fcgi_connection_new(server, ends[1]);
    for (size_t at = 0; at < input.size; at += piece) {
        send(ends[0], input.data + at, piece < input.size - at ? piece : input.size - at, MSG_NOSIGNAL);
        turn_until_idle(ends[0]);
    }
    close(ends[0]);
    turn_until_idle(-1);
    EXPECT(fcgi_server_connections(server) == 0 && server->held == 0);
    delivered = NULL;
    return requests;
}

void fuzz(TALLOC_CTX *context, struct slice input)
{
    int unused[2];

    if (server == NULL) {
        EXPECT(pipe(unused) == 0);
        loop = loop_new(NULL);
        server =
            fcgi_server_new(loop, loop, unused[0], (struct fcgi_limits){BODY_LIMIT, 1, 600000}, answer, NULL);
    }

    struct buffer whole = deliveries(context, input, input.size);
    struct buffer pieces = deliveries(context, input, input.size / PIECES + 1);
    EXPECT(whole.size == pieces.size &&
           (whole.size == 0 || memcmp(whole.data, pieces.data, whole.size) == 0));
}
