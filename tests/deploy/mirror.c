/* An application that answers with what it was sent, to show what a web server changed on the way. */
#include <gempool.h>

static void reflect(gem_request *request)
{
    gem_reply_field(request, "word", gem_param_string(request, "word"));
    gem_reply_field(request, "query", gem_param(request, "query"));
    gem_reply_field(request, "authorization", gem_request_header(request, "Authorization"));
    gem_reply_field(request, "address", gem_request_address(request));
    gem_reply_field(request, "size", gem_request_body(request).size);
    gem_reply_header(request, "X-Mirror", "clear");
}

static void echo(gem_request *request)
{
    gem_value body = gem_request_body(request);

    gem_reply_bytes(request, "text/plain", body.bytes, body.size);
}

void gem_app_init(gem_app *app)
{
    gem_route(app, "PUT", "/words/:word", reflect);
    gem_route(app, "POST", "/echo", echo);
}
