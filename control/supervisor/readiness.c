/* One datagram to $NOTIFY_SOCKET, which is not worth linking libsystemd for. */
#include "control/supervisor/readiness.h"

#include <errno.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "control/base/text.h"
#include "db/core/log.h"

char *readiness_socket(TALLOC_CTX *owner)
{
    char *name = text_copy(owner, getenv("NOTIFY_SOCKET"));

    unsetenv("NOTIFY_SOCKET");
    return name != NULL && name[0] != '\0' ? name : NULL;
}

void readiness_announce(const char *socket_name)
{
    static const char message[] = "READY=1";
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t size = strnlen(socket_name, sizeof address.sun_path);
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    memcpy(address.sun_path, socket_name, size);
    /* An abstract name. */
    if (socket_name[0] == '@')
        address.sun_path[0] = '\0';
    if (fd < 0 || sendto(fd, message, strlen(message), MSG_NOSIGNAL, (struct sockaddr *)&address,
                         (socklen_t)(offsetof(struct sockaddr_un, sun_path) + size)) < 0)
        log_error("cannot tell the service manager at %s: %s", socket_name, strerror(errno));
    if (fd >= 0)
        close(fd);
}
