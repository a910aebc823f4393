/* Reads and writes the files in a home's folder cluster/. */
#include "db/cluster/config.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "db/core/file.h"
#include "db/core/log.h"
#include "db/core/value.h"

#define KEY_PREFIX "gempool-cluster-key-1:"
#define SPACE " \t\r\n"

char *cluster_path(TALLOC_CTX *owner, const char *home, const char *file)
{
    return must(talloc_asprintf(owner, "%s/cluster/%s", home, file));
}

bool cluster_has(const char *home, const char *file)
{
    char *path = cluster_path(NULL, home, file);
    /* One that cannot be reached still counts, or a member would start as a stone of its own. */
    bool has = access(path, F_OK) == 0 || (errno != ENOENT && errno != ENOTDIR);

    talloc_free(path);
    return has;
}

bool cluster_write(const char *home, const char *file, const char *text)
{
    char *path = cluster_path(NULL, home, file);
    bool done = text != NULL ? file_replace(path, must(talloc_asprintf(path, "%s\n", text)), true)
                             : file_remove_durably(path);
    int error = errno;

    talloc_free(path);
    errno = error;
    return done;
}

json_t *cluster_members(const char *home)
{
    char *path = cluster_path(NULL, home, CLUSTER_MEMBERS);
    json_t *members = json_load_file(path, 0, NULL);

    talloc_free(path);
    if (json_is_array(members))
        return members;
    json_decref(members);
    return must(json_array());
}

char *key_spell(TALLOC_CTX *owner, const struct cluster_key *key)
{
    char digits[2 * KEY_BYTES + 1];

    return must(talloc_asprintf(owner, KEY_PREFIX "%s",
                                sodium_bin2hex(digits, sizeof digits, key->bytes, KEY_BYTES)));
}

bool key_parse(const char *text, struct cluster_key *key)
{
    const char *end;
    size_t size;

    text += utf8_mark_size(text, strlen(text));
    text += strspn(text, SPACE);
    if (strncmp(text, KEY_PREFIX, strlen(KEY_PREFIX)) != 0)
        return false;
    text += strlen(KEY_PREFIX);
    return sodium_hex2bin(key->bytes, KEY_BYTES, text, strlen(text), NULL, &size, &end) == 0 &&
           size == KEY_BYTES && end[strspn(end, SPACE)] == '\0';
}

static char *read_key(TALLOC_CTX *owner, struct cluster_config *config)
{
    const char *path = cluster_path(owner, config->home, CLUSTER_KEY);
    char text[256] = "";
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return must(talloc_asprintf(owner, "cannot read %s: %s", path, strerror(errno)));

    bool sound = read(fd, text, sizeof text - 1) > 0 && key_parse(text, &config->key);
    close(fd);
    return sound ? NULL : must(talloc_asprintf(owner, "%s does not hold a cluster's key", path));
}

static char *read_self(TALLOC_CTX *owner, struct cluster_config *config)
{
    const char *path = cluster_path(owner, config->home, CLUSTER_SELF);
    json_t *self = json_load_file(path, 0, NULL);
    int64_t lease_ms = json_number(self, "lease_ms");
    bool sound = address_parse(&config->listen, json_text_or_empty(self, "listen")) &&
                 address_parse(&config->replication, json_text_or_empty(self, "replication")) &&
                 lease_ms >= SHORTEST_LEASE_MS && lease_ms <= LONGEST_LEASE_MS;

    json_decref(self);
    if (!sound)
        return must(
            talloc_asprintf(owner, "%s is damaged: it should give listen, replication and lease_ms", path));
    config->lease_ms = (int)lease_ms;
    address_make(&config->known_as,
                 address_is_wildcard(&config->listen) ? config->replication.host : config->listen.host,
                 config->listen.port);
    return NULL;
}

char *cluster_read(TALLOC_CTX *owner, const char *home, struct cluster_config *config)
{
    *config = (struct cluster_config){
        .home = home, .is_member = cluster_has(home, CLUSTER_SELF), .lease_ms = DEFAULT_LEASE_MS};

    char *trouble = read_key(owner, config);
    return trouble == NULL && config->is_member ? read_self(owner, config) : trouble;
}
