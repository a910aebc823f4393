/* The checksum of Berkeley DB's pages and log records: each byte is added to 33 times the sum so far. */
#ifndef DB_STORE_CHECKSUM_H
#define DB_STORE_CHECKSUM_H

#include <stddef.h>
#include <stdint.h>

/* Extends a sum by more bytes. The sum of none is 0. */
uint32_t checksum_add(uint32_t sum, const uint8_t *bytes, size_t size);

#endif
