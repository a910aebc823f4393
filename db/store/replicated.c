/*
 * A master's transactions. They ignore the lease, which lease.c attends to. While a member is added or
 * removed, Berkeley DB lets no transaction begin, and waits for those that are open. Of its calls only those
 * on cursors go on working then, so everything here is done with a cursor in a transaction.
 */
#include <poll.h>

#include "db/store/environment.h"

bool is_locked_out(int status)
{
    if (status == DB_REP_LOCKOUT)
        poll(NULL, 0, 1);
    return status == DB_REP_LOCKOUT;
}

void replicated_begin(const struct store *store, DB_TXN **transaction, uint32_t flags)
{
    int status;

    do
        status = store->environment->txn_begin(store->environment, NULL, transaction,
                                               flags | DB_TXN_NOSYNC | DB_IGNORE_LEASE);
    while (is_locked_out(status));
    store_check(store, status, "begin");
}

int replicated_write(DB *tree, DB_TXN *transaction, DBT *key, DBT *value)
{
    DBC *cursor;
    int status = tree->cursor(tree, transaction, &cursor, 0);

    if (status != 0)
        return status;
    if (value != NULL)
        status = cursor->put(cursor, key, value, DB_KEYFIRST);
    else if ((status = cursor->get(cursor, key, &(DBT){.flags = DB_DBT_PARTIAL | DB_DBT_USERMEM},
                                   DB_SET | DB_RMW | DB_IGNORE_LEASE)) == 0)
        status = cursor->del(cursor, 0);

    int closed = cursor->close(cursor);
    return status != 0 ? status : closed;
}
