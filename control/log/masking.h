/* Masks secrets in values as gdb prints them: escaped, cut short, or only in part. */
#ifndef CONTROL_LOG_MASKING_H
#define CONTROL_LOG_MASKING_H

#include "db/core/buffer.h"

struct masking;

struct masking *masking_new(TALLOC_CTX *owner);

/* It borrows the bytes. Add every secret before the first masking_apply. */
void masking_add(struct masking *masking, struct slice secret);

/*
 * Says that the request has a credential, which any variable may hold in any form. masking_redact then leaves
 * only names and small numbers.
 */
void masking_expect_credential(struct masking *masking);

/* Masks what may be a secret that is not known, or is in another form. The result hangs from masking. */
const char *masking_redact(struct masking *masking, const char *printed);

/* Masks the known secrets. The result hangs from masking. */
char *masking_apply(struct masking *masking, const char *printed);

#endif
