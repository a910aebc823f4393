/* Chooses, records and follows projects. db/core/home.h describes the files. */
#include "control/commands/project.h"

#include <errno.h>
#include <libgen.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/commands/commands.h"
#include "control/config/registry.h"
#include "db/core/log.h"
#include "db/core/value.h"

static bool serves_from(TALLOC_CTX *owner, const char *home, const char *folder)
{
    for (char **name = registry_names(owner, home); *name != NULL; name++) {
        const char *app = registry_app(owner, home, *name);
        if (app != NULL && same_file(dirname(text_copy(owner, app)), folder))
            return true;
    }
    return false;
}

/* The project of the file to be served, with a home chosen if it has none; or NULL, for the default home. */
static struct project *project_to_serve(TALLOC_CTX *owner, const char *file, const char *default_home)
{
    char *resolved = realpath(dirname(text_copy(owner, file)), NULL);
    const char *folder = text_copy(owner, resolved);
    const char *users = getenv("HOME");

    free(resolved);
    /* $HOME and / are never projects, or every command that is run below them would use their home. */
    if (folder == NULL || text_equal(folder, "/") || (users != NULL && same_file(folder, users)))
        return NULL;

    struct project *project = project_at(owner, folder);
    if (project->home != NULL)
        return project;
    if (project->id_taken)
        snprintf(project->id, sizeof project->id, "%08x", randombytes_random());
    project->home = text_format(project, "%s/%s", project->homes, project->id);
    if (serves_from(owner, default_home, folder) || !home_path_fits(project->home))
        project->home = default_home;
    return project;
}

/* A server that only the default home has is still found by its name. */
static bool names_a_default_server(const struct invocation *invocation, const struct command_entry *entry,
                                   const char *default_home)
{
    const char *name = text_equal(entry->operands[0], "NAME") ? invocation->operands[0] : NULL;
    const char *own = invocation->project->home;

    return name != NULL && registry_has(default_home, name) && (own == NULL || !registry_has(own, name));
}

bool project_choose_home(struct invocation *invocation, const struct command_entry *entry)
{
    const char *chosen = option(invocation, "home");
    const char *default_home = home_is_named(chosen) ? NULL : home_default(invocation);
    char *error = NULL;

    if (default_home != NULL) {
        invocation->project = entry->run == command_serve
                                  ? project_to_serve(invocation, invocation->operands[0], default_home)
                                  : project_here(invocation);
        if (invocation->project != NULL && names_a_default_server(invocation, entry, default_home))
            invocation->project = NULL;
        /* A copied project has no home yet. Given NULL, home_locate explains that. */
        chosen = invocation->project != NULL ? invocation->project->home : default_home;
    }
    invocation->home = home_locate(invocation, chosen, &error);
    if (invocation->home == NULL)
        return FAIL("%s", error);
    return utf8_valid(invocation->home, strlen(invocation->home)) ||
           FAIL("the home's path is not UTF-8 text: %s", invocation->home);
}

bool project_has_own_home(const struct project *project)
{
    return project != NULL && text_equal(path_base(project->home), project->id);
}

static bool link_to_folder(struct project *project)
{
    const char *link = text_format(project, "%s/%s" PROJECT_LINK, project->homes, project->id);
    const char *draft = text_format(project, "%s.%d", link, (int)getpid());

    return (symlink(project->folder, draft) == 0 && rename(draft, link) == 0) ||
           FAIL("cannot make the link %s: %s", link, strerror(errno));
}

static void move_paths(TALLOC_CTX *owner, const char *home, const char *name, const struct project *project)
{
    const struct server *server = registry_load(owner, home, name);
    const char *old = text_format(owner, "%s/", project->recorded);
    json_t *changes = json_owned(owner, json_object());

    for (size_t i = 0; server != NULL && i < server->conf->count; i++) {
        const struct conf_line *line = &server->conf->lines[i];
        if (line->key == NULL)
            continue;

        /* An application's setting names a file as @FILE. */
        int mark = line->value[0] == '@';
        if (text_starts(text_format(owner, "%s/", line->value + mark), old))
            json_object_set_new(changes, line->key,
                                json_string(text_format(owner, "%.*s%s%s", mark, line->value, project->folder,
                                                        line->value + mark + strlen(project->recorded))));
    }
    if (json_object_size(changes) > 0 && registry_update(owner, home, name, changes) == NULL)
        fprintf(stderr, "gempool: the project has moved, but %s cannot follow it: %s\n", name, failure());
}

void project_follow_move(struct invocation *invocation)
{
    struct project *project = invocation->project;

    if (project == NULL || project->recorded == NULL || same_file(project->recorded, project->folder))
        return;
    for (char **name = registry_names(invocation, invocation->home); *name != NULL; name++)
        move_paths(invocation, invocation->home, *name, project);
    if (!link_to_folder(project))
        fprintf(stderr, "gempool: %s\n", failure());
}

/* Failure is ignored: a project is also found by the identity of its folder, without the marker. */
static void write_marker(struct project *project)
{
    const char *marker = text_format(project, "%s/" PROJECT_MARKER, project->folder);
    const char *folder = dirname(text_copy(project, marker));

    if (folder_make(folder, 0777) && file_write(text_format(project, "%s/.gitignore", folder), "*\n", false))
        file_write(marker, text_format(project, "%s\n", project->id), true);
}

static void mention_other_data(const struct project *project, TALLOC_CTX *owner, const char *server)
{
    const char *default_home = home_default(owner);

    if (project->original != NULL)
        printf("This is a copy of the project in %s, so it starts with no data.\n", project->original);
    if (registry_has(default_home, server))
        printf(
            "The default home has a server named %s from another folder. To serve its data, add --home %s\n",
            server, default_home);
    for (char *above = text_copy(owner, project->folder); !text_equal(above = dirname(above), "/");) {
        const char *home = project_at(owner, above)->home;
        if (home != NULL) {
            printf("This folder starts with no data, apart from the project in %s. To serve that project's "
                   "data, add --home %s --set application=NAME\n",
                   above, home);
            break;
        }
    }
    for (char **id = folder_list(owner, project->homes, PROJECT_LINK); *id != NULL; id++) {
        const char *home = text_format(owner, "%s/%s", project->homes, *id);
        if (same_file(text_format(owner, "%s" PROJECT_LINK, home), project->folder))
            printf("An earlier folder at this path had other data. To serve it, add --home %s\n", home);
    }
}

void project_record(struct invocation *invocation, const char *server)
{
    struct project *project = invocation->project;

    if (project == NULL)
        return;
    if (project->recorded == NULL) {
        if (project_has_own_home(project))
            mention_other_data(project, invocation, server);
        else if (folder_make(project->homes, 0700) &&
                 symlink(project->home, text_format(project, "%s/%s", project->homes, project->id)) != 0 &&
                 errno != EEXIST)
            return;
        if (!link_to_folder(project))
            fprintf(stderr, "gempool: %s\n", failure());
    }
    if (!project->marked)
        write_marker(project);
}
