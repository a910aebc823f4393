/* Finds who owns a connection's other end: by SO_PEERCRED for a unix socket, and by sock_diag(7) for TCP. */
#include "fcgi-worker/fastcgi/local_users.h"

#include <ifaddrs.h>
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <pwd.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "db/core/log.h"

enum {
    ENTRY_ROOM = 16 << 10,
    ANSWER_ROOM = 1024,
    MAPPED_IPV4_AT = 12
};

struct local_users {
    size_t count;
    uid_t *ids;
    int diag; /* opened once, so that running out of descriptors later refuses nobody */
};

/* One end of a TCP connection. */
struct end {
    uint8_t family;
    uint16_t port; /* in network order, as is the address */
    uint32_t address[4];
    uint32_t scope;
};

static void add(struct local_users *users, uid_t id)
{
    users->ids = must(talloc_realloc(users, users->ids, uid_t, users->count + 1));
    users->ids[users->count++] = id;
}

static void add_named(struct local_users *users, const char *name)
{
    char room[ENTRY_ROOM];
    struct passwd entry;
    struct passwd *found = NULL;

    if (getpwnam_r(name, &entry, room, sizeof room, &found) == 0 && found != NULL)
        add(users, found->pw_uid);
    else if (name[strspn(name, "0123456789")] == '\0')
        add(users, (uid_t)strtoul(name, NULL, 10));
}

static int close_diag(struct local_users *users)
{
    if (users->diag >= 0)
        close(users->diag);
    return 0;
}

struct local_users *local_users_new(TALLOC_CTX *owner, const char *list)
{
    char *rest;

    if (strcmp(list, "*") == 0)
        return NULL;

    struct local_users *users = must(talloc_zero(owner, struct local_users));
    users->diag = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_SOCK_DIAG);
    talloc_set_destructor(users, close_diag);
    add(users, 0);
    add(users, geteuid());
    for (char *name = strtok_r(must(talloc_strdup(users, list)), ",", &rest); name != NULL;
         name = strtok_r(NULL, ",", &rest))
        add_named(users, name);
    return users;
}

/* An IPv4 peer of a listener on :: is given as IPv4. */
static struct end end_of(const struct sockaddr *address)
{
    struct end end = {.family = (uint8_t)address->sa_family};
    struct sockaddr_in four;
    struct sockaddr_in6 six;

    if (end.family == AF_INET) {
        memcpy(&four, address, sizeof four);
        end.port = four.sin_port;
        end.address[0] = four.sin_addr.s_addr;
    } else if (end.family == AF_INET6) {
        memcpy(&six, address, sizeof six);
        size_t skipped = IN6_IS_ADDR_V4MAPPED(&six.sin6_addr) ? MAPPED_IPV4_AT : 0;
        end.family = skipped > 0 ? AF_INET : AF_INET6;
        end.port = six.sin6_port;
        end.scope = six.sin6_scope_id;
        memcpy(end.address, six.sin6_addr.s6_addr + skipped, sizeof six.sin6_addr - skipped);
    }
    return end;
}

/* The owner of the open socket on this host that is at one end, and is connected to the other. */
static bool find_owner(int diag, const struct end *at, const struct end *other, uid_t *user)
{
    struct {
        struct nlmsghdr header;
        struct inet_diag_req_v2 body;
    } question = {
        {.nlmsg_len = sizeof question, .nlmsg_type = SOCK_DIAG_BY_FAMILY, .nlmsg_flags = NLM_F_REQUEST},
        {.sdiag_family = at->family,
         .sdiag_protocol = IPPROTO_TCP,
         .idiag_states = UINT32_MAX,
         .id = {.idiag_sport = at->port,
                .idiag_dport = other->port,
                .idiag_if = at->scope,
                .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}}}};
    struct {
        struct nlmsghdr header;
        struct inet_diag_msg body;
        char attributes[ANSWER_ROOM];
    } answer;

    memcpy(question.body.id.idiag_src, at->address, sizeof at->address);
    memcpy(question.body.id.idiag_dst, other->address, sizeof other->address);
    /* The kernel has queued its one answer by the time that send returns. */
    if (send(diag, &question, sizeof question, 0) < 0 ||
        recv(diag, &answer, sizeof answer, 0) < (ssize_t)NLMSG_LENGTH(sizeof answer.body) ||
        answer.header.nlmsg_type != SOCK_DIAG_BY_FAMILY)
        return false;
    *user = answer.body.idiag_uid;
    /*
     * The kernel reports a closed socket as root's, with no inode, and gives a listener if no connection
     * matches. Both are rejected.
     */
    return answer.body.idiag_inode != 0 && answer.body.id.idiag_dport == other->port;
}

static bool may_be_on_this_host(const struct end *peer)
{
    struct ifaddrs *interfaces;
    bool found = false;

    if ((peer->family == AF_INET && ntohl(peer->address[0]) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET) ||
        getifaddrs(&interfaces) != 0)
        return true;
    for (const struct ifaddrs *each = interfaces; each != NULL && !found; each = each->ifa_next) {
        struct end own = each->ifa_addr != NULL ? end_of(each->ifa_addr) : (struct end){0};
        found = own.family == peer->family && memcmp(own.address, peer->address, sizeof own.address) == 0;
    }
    freeifaddrs(interfaces);
    return found;
}

static enum local_verdict judge_user(const struct local_users *users, uid_t user)
{
    for (size_t i = 0; i < users->count; i++) {
        if (users->ids[i] == user)
            return LOCAL_ADMITTED;
    }
    return LOCAL_REFUSED;
}

enum local_verdict local_users_judge(const struct local_users *users, int fd, uid_t *user)
{
    struct sockaddr_storage theirs = {0};
    struct sockaddr_storage ours = {0};
    struct ucred credentials;

    if (getpeername(fd, (struct sockaddr *)&theirs, &(socklen_t){sizeof theirs}) != 0)
        return LOCAL_GONE;
    if (theirs.ss_family == AF_UNIX) {
        if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &credentials, &(socklen_t){sizeof credentials}) != 0)
            return LOCAL_UNKNOWN;
        *user = credentials.uid;
        return judge_user(users, *user);
    }
    if (getsockname(fd, (struct sockaddr *)&ours, &(socklen_t){sizeof ours}) != 0)
        return LOCAL_GONE;

    struct end peer = end_of((struct sockaddr *)&theirs);
    struct end gem = end_of((struct sockaddr *)&ours);
    if (find_owner(users->diag, &peer, &gem, user))
        return judge_user(users, *user);
    if (!may_be_on_this_host(&peer))
        return LOCAL_ADMITTED;

    /*
     * No owner was found, so the peer is remote or has closed its socket. These must be told apart, since
     * what a local peer sent before it closed would still be read.
     */
    bool kernel_tells = find_owner(users->diag, &gem, &peer, user) ||
                        getpeername(fd, (struct sockaddr *)&theirs, &(socklen_t){sizeof theirs}) != 0;
    return kernel_tells ? LOCAL_GONE : LOCAL_UNKNOWN;
}
