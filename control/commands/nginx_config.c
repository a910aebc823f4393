/* The command nginx-config. */
#include <stdio.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/commands/commands.h"
#include "control/nginx/config.h"

static bool read_plan(struct invocation *invocation, struct nginx_plan *plan)
{
    static const char *const forms[] = {
        [NGINX_UPSTREAM] = "upstream", [NGINX_LOCATION] = "location", [NGINX_STANDALONE] = "standalone"};
    const char *folder = option(invocation, "standalone");

    for (size_t form = NGINX_UPSTREAM; form < COUNT_OF(forms); form++) {
        if (option(invocation, forms[form]) == NULL)
            continue;
        if (plan->form != NGINX_SITE)
            return FAIL("give only one of --standalone, --upstream and --location");
        plan->form = (enum nginx_form)form;
    }
    if (text_equal(folder, ""))
        return FAIL("--standalone needs a folder");
    if (folder != NULL && (plan->folder = path_absolute(invocation, NULL, folder)) == NULL)
        return false;
    plan->upstream_hosts = json_object_get(invocation->options, "upstream-host");
    for (size_t i = 0; i < json_array_size(plan->upstream_hosts); i++) {
        const char *host = json_string_value(json_array_get(plan->upstream_hosts, i));
        if (!nginx_is_host(host))
            return FAIL("bad host \"%s\": expected a name or an IP address, without a port", host);
    }
    if (!endpoint_parse(invocation, option(invocation, "listen"), &plan->listen))
        return false;
    return plan->listen.port != 0 || FAIL("nginx cannot listen on port 0");
}

enum status command_nginx_config(struct invocation *invocation)
{
    struct nginx_plan plan = {.form = NGINX_SITE};

    if (!read_plan(invocation, &plan))
        return STATUS_USAGE;
    const struct server *server = registry_load(invocation, invocation->home, invocation->operands[0]);
    const char *config = server != NULL ? nginx_config(invocation, invocation->home, server, &plan) : NULL;
    if (config != NULL)
        fputs(config, stdout);
    return status_of(config != NULL);
}
