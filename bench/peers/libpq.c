/*
 * The bank as a pool of C workers on PostgreSQL, each with one connection from nginx and one to the database.
 * Every request is one prepared statement, which also writes the JSON. Usage: libpq ADDRESS WORKERS DATABASE
 */
#include <err.h>
#include <fcgiapp.h>
#include <postgresql/libpq-fe.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

struct route {
    const char *start; /* of "METHOD PATH FORM" */
    const char *rest;  /* for sscanf */
    int value_count;
    const char *sql;
};

static const struct route routes[] = {
    {"GET /accounts/", "%19[0-9]", 1,
     "SELECT format('{\"id\":%s,\"balance\":%s}', id, balance) FROM accounts WHERE id = $1"},
    {"POST /transfer ", "from=%19[0-9]&to=%19[0-9]&amount=%19[0-9]", 3,
     "SELECT format('{\"from\":{\"id\":%s,\"balance\":%s},\"to\":{\"id\":%s,\"balance\":%s}}', "
     "$1::bigint, remaining, $2::bigint, reached) FROM transfer($1, $2, $3)"},
    {"POST /counter ", "", 0,
     "UPDATE counter SET value = value + 1 WHERE id = 1 RETURNING format('{\"value\":%s}', value)"},
    {"GET /counter ", "", 0, "SELECT format('{\"value\":%s}', value) FROM counter"},
    {"GET /total ", "", 0,
     "SELECT format('{\"accounts\":%s,\"total\":%s}', count(*), sum(balance)) FROM accounts"},
};

#define ROUTES_END (routes + sizeof routes / sizeof routes[0])

static PGresult *run(PGconn *database, const char *line)
{
    char values[3][20];

    for (const struct route *route = routes; route < ROUTES_END; route++) {
        size_t size = strlen(route->start);
        if (strncmp(line, route->start, size) == 0 &&
            (route->value_count == 0 ||
             sscanf(line + size, route->rest, values[0], values[1], values[2]) == route->value_count))
            return PQexecPrepared(database, route->start, route->value_count,
                                  (const char *[]){values[0], values[1], values[2]}, NULL, NULL, 0);
    }
    return NULL;
}

static void serve(PGconn *database, FCGX_Request *request)
{
    char form[128];
    char line[256];

    form[FCGX_GetStr(form, sizeof form - 1, request->in)] = '\0';
    snprintf(line, sizeof line, "%s %s %s", FCGX_GetParam("REQUEST_METHOD", request->envp),
             FCGX_GetParam("REQUEST_URI", request->envp), form);

    PGresult *result = run(database, line);
    if (PQntuples(result) == 1)
        FCGX_FPrintF(request->out, "Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
                     PQgetlength(result, 0, 0), PQgetvalue(result, 0, 0));
    else
        FCGX_PutS("Status: 422 Refused\r\n\r\n", request->out);
    PQclear(result);
}

static _Noreturn void work(int listener, const char *where)
{
    PGconn *database = PQconnectdb(where);
    FCGX_Request request;

    prctl(PR_SET_PDEATHSIG, SIGTERM);
    for (const struct route *route = routes; route < ROUTES_END; route++) {
        PGresult *result = PQprepare(database, route->start, route->sql, 0, NULL);
        if (PQresultStatus(result) != PGRES_COMMAND_OK)
            errx(1, "%s", PQerrorMessage(database));
        PQclear(result);
    }
    FCGX_InitRequest(&request, listener, 0);
    while (FCGX_Accept_r(&request) == 0)
        serve(database, &request);
    exit(0);
}

int main(int argc, char **argv)
{
    if (argc != 4)
        errx(2, "usage: libpq ADDRESS WORKERS DATABASE");

    int listener = FCGX_Init() == 0 ? FCGX_OpenSocket(argv[1], 1024) : -1;
    if (listener < 0)
        err(1, "cannot listen on %s", argv[1]);
    signal(SIGTERM, SIG_DFL);
    for (long left = strtol(argv[2], NULL, 10); left > 0; left--) {
        if (fork() == 0)
            work(listener, argv[3]);
    }
    pause();
    return 0;
}
