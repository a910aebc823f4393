/* An e-mail as it travels: ASCII, in short lines that end with CRLF. */
#ifndef FCGI_WORKER_CLIENTS_MESSAGE_H
#define FCGI_WORKER_CLIENTS_MESSAGE_H

#include <gempool/client.h>

#include "db/core/buffer.h"

/* Writes the message of options that have been checked. id is unique text, of letters and digits. */
void message_write(struct buffer *out, const gem_mail_options *options, const char *id);

#endif
