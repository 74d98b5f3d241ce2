#include "store.h"

#include "port.h"

#define LIMITS_FORMAT 1
#define CHECKED_BYTES (BMS_LIMITS_RECORD_BYTES - BMS_CRC_BYTES)
#define LATCHES_FORMAT 0xA1 /* unlikely to have been left there by another sketch */

/* The latches are kept twice and inverted, and either copy counts. So a byte that a power cut
 * leaves erased neither loses a latch nor makes one up. */
enum {
    FIRST_COPY = BMS_LIMITS_RECORD_BYTES,
    SECOND_COPY,
    LATCHES_MARK
};

bool bms_store_load(struct bms_store *store, struct bms_limits *limits) {
    uint8_t *bytes = store->bytes;
    /* A reset does not stop a write that is under way. */
    while (!bms_port_storage_ready())
        continue;
    for (uint8_t at = 0; at < BMS_STORE_BYTES; at++)
        bytes[at] = bms_port_storage_read(at);
    if (bytes[LATCHES_MARK] == LATCHES_FORMAT)
        store->latched = (uint8_t)~(bytes[FIRST_COPY] & bytes[SECOND_COPY]);
    store->limits.failed = bytes[0] != LIMITS_FORMAT || !bms_crc_follows(bytes, CHECKED_BYTES);
    if (store->limits.failed)
        return false;
    bms_decode_limits(bytes + 1, limits);
    return true;
}

void bms_store_save(struct bms_store *store, const struct bms_limits *limits) {
    store->bytes[0] = LIMITS_FORMAT;
    bms_encode_limits(store->bytes + 1, limits);
    bms_crc_append(store->bytes, CHECKED_BYTES);
    store->limits.unchecked = BMS_LIMITS_RECORD_BYTES;
    store->limits.wrote = false;
}

void bms_store_latch(struct bms_store *store, uint8_t latched) {
    if (latched == store->latched)
        return;
    store->latched = latched;
    store->bytes[FIRST_COPY] = store->bytes[SECOND_COPY] = (uint8_t)~latched;
    store->bytes[LATCHES_MARK] = LATCHES_FORMAT;
    store->latches.unchecked = BMS_STORE_BYTES - FIRST_COPY;
    store->latches.wrote = false;
}

static void write_on(struct bms_record *record, const uint8_t *bytes, uint8_t end) {
    if (record->unchecked == 0 || !bms_port_storage_ready())
        return;
    uint8_t at = (uint8_t)(end - record->unchecked);
    if (bms_port_storage_read(at) == bytes[at]) {
        record->wrote = false;
        if (--record->unchecked == 0)
            record->failed = false;
    } else if (!record->wrote) {
        bms_port_storage_write(at, bytes[at]);
        record->wrote = true;
    } else {
        record->unchecked = 0;
        record->failed = true;
    }
}

/* Latches go first, since the trip that set one may be about to take the board's supply. */
void bms_store_poll(struct bms_store *store) {
    if (store->latches.unchecked)
        write_on(&store->latches, store->bytes, BMS_STORE_BYTES);
    else
        write_on(&store->limits, store->bytes, BMS_LIMITS_RECORD_BYTES);
}
