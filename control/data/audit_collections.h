/* The part of an audit that checks declared collections. */
#ifndef CONTROL_DATA_AUDIT_COLLECTIONS_H
#define CONTROL_DATA_AUDIT_COLLECTIONS_H

#include "control/data/audit.h"

/* In the current transaction, which it leaves with nothing to commit. The records must be well formed. */
void audit_collections(const struct audit *audit);

#endif
