/*
 * A home's place in a cluster. The gempool command writes these files, and the stone reads them as it starts.
 *
 *   cluster/key           the secret that every host shares. A home is in a cluster if it has this
 *   cluster/members.json  [{"listen", "replication"}], as last heard. The stone keeps it up to date
 *   cluster/self.json     {"listen", "replication", "lease_ms"}. A home without it only runs gems
 *   cluster/founding      there until the first member has made the group
 */
#ifndef DB_CLUSTER_CONFIG_H
#define DB_CLUSTER_CONFIG_H

#include <jansson.h>
#include <stdint.h>
#include <talloc.h>

#include "db/core/address.h"
#include "db/core/json_get.h"

#define CLUSTER_KEY "key"
#define CLUSTER_MEMBERS "members.json"
#define CLUSTER_SELF "self.json"
#define CLUSTER_FOUNDING "founding"

enum {
    KEY_BYTES = 32,
    DEFAULT_LEASE_MS = 1000,
    SHORTEST_LEASE_MS = 200,
    LONGEST_LEASE_MS = 60000
};

struct cluster_key {
    uint8_t bytes[KEY_BYTES];
};

struct cluster_config {
    const char *home;
    struct cluster_key key;
    bool is_member;
    struct address listen;
    struct address known_as; /* the same, unless that is a wildcard */
    struct address replication;
    int lease_ms;
};

char *cluster_path(TALLOC_CTX *owner, const char *home, const char *file);
bool cluster_has(const char *home, const char *file);

/* Replaces a file durably, or with NULL removes it. False with errno. */
bool cluster_write(const char *home, const char *file, const char *text);

/* A key as one line of text; and the reverse, which allows a BOM and white space around it. */
char *key_spell(TALLOC_CTX *owner, const struct cluster_key *key);
bool key_parse(const char *text, struct cluster_key *key);

/* Returns NULL, or what is wrong. */
char *cluster_read(TALLOC_CTX *owner, const char *home, struct cluster_config *config);

/* The list in cluster/members.json, which the caller releases. It is empty if the file cannot be read. */
json_t *cluster_members(const char *home);

#endif
