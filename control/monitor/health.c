/* What counts as a problem, and the command health. */
#include "control/monitor/health.h"

#include <inttypes.h>
#include <stdio.h>

#include "control/base/text.h"
#include "control/monitor/commands.h"
#include "control/monitor/report.h"

enum {
    STUCK_MS = 5000
};

#define COMPLAIN(problems, ...) json_array_append_new(problems, json_sprintf(__VA_ARGS__))

static void judge_stone(json_t *problems, const json_t *stone)
{
    const char *trouble = json_text(json_object_get(stone, "cluster"), "trouble");

    if (trouble != NULL)
        COMPLAIN(problems, "%s", trouble);
    else if (!json_flag(stone, "running"))
        COMPLAIN(problems, "the stone %s", json_number(stone, "pid") > 0 ? "does not answer" : "is stopped");
    if (json_flag(stone, "full"))
        COMPLAIN(problems, "the disk is full, so writes are refused");
    if (json_flag(stone, "damaged"))
        COMPLAIN(problems, "the repository is damaged, so writes are refused: run `gempool verify`");
    if (json_number(stone, "flushing_ms") > STUCK_MS)
        COMPLAIN(problems, "the stone has waited %" PRId64 " s for a flush",
                 json_number(stone, "flushing_ms") / 1000);
}

static void judge_gem(json_t *problems, const char *server, const json_t *gem)
{
    const char *port = json_text(gem, "port");
    const char *error = json_text(gem, "error");

    if (!text_equal(json_text(gem, "state"), "running"))
        COMPLAIN(problems, "gem %s-%s is %s%s%s", server, port, json_text(gem, "state"),
                 error != NULL ? ": " : "", error != NULL ? error : "");
    else if (json_number(gem, "overdue_ms") > STUCK_MS)
        COMPLAIN(problems, "gem %s-%s has been stuck for %" PRId64 " s", server, port,
                 json_number(gem, "overdue_ms") / 1000);
}

json_t *health_problems(const json_t *report)
{
    const char *silence = json_text(json_object_get(report, "supervisor"), "error");
    json_t *problems = json_array();
    size_t i, j;
    const json_t *server, *gem;

    if (silence != NULL)
        COMPLAIN(problems, "%s", silence);
    judge_stone(problems, json_object_get(report, "stone"));
    json_array_foreach (json_object_get(report, "servers"), i, server) {
        if (json_text(server, "error") != NULL)
            COMPLAIN(problems, "server %s: %s", json_text(server, "name"), json_text(server, "error"));
        if (json_text(server, "warning") != NULL)
            COMPLAIN(problems, "%s", json_text(server, "warning"));
        json_array_foreach (json_object_get(server, "gems"), j, gem) {
            judge_gem(problems, json_text(server, "name"), gem);
        }
    }
    return problems;
}

bool health_spell(TALLOC_CTX *owner, const json_t *report, const char **text)
{
    const json_t *problems = json_object_get(report, "problems");
    bool well = json_array_size(problems) == 0;
    size_t index;
    const json_t *problem;

    *text = well ? "ok\n" : "";
    json_array_foreach (problems, index, problem) {
        *text = text_format(owner, "%s%s\n", *text, json_string_value(problem));
    }
    return well;
}

enum status command_health(struct invocation *invocation)
{
    const json_t *report = report_make(invocation, invocation->home, invocation->operands[0]);
    const char *text;

    if (report == NULL)
        return STATUS_FAILED;
    bool well = health_spell(invocation, report, &text);
    fputs(text, stdout);
    return well ? STATUS_DONE : STATUS_NOT_RUNNING;
}
