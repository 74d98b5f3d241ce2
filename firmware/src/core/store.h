/* Keeps the hard limits and the latches in EEPROM. docs/firmware.md defines both records. */
#ifndef BMS_STORE_H
#define BMS_STORE_H

#include "codec.h"
#include "framing.h"

#define BMS_LIMITS_RECORD_BYTES (1 + BMS_LIMITS_BYTES + BMS_CRC_BYTES)
#define BMS_STORE_BYTES (BMS_LIMITS_RECORD_BYTES + 3)

/* How far the writing of one record has come. */
struct bms_record {
    uint8_t unchecked; /* bytes at its end that the EEPROM may not hold yet */
    bool wrote;        /* the first of those has had its one write */
    bool failed;       /* it was not found whole, or a write did not take */
};

struct bms_store {
    uint8_t bytes[BMS_STORE_BYTES]; /* what the EEPROM should hold */
    struct bms_record limits, latches;
    uint8_t latched; /* bits of enum bms_latch */
};

/* Reads both records, and returns whether there were good limits. */
bool bms_store_load(struct bms_store *store, struct bms_limits *limits);

/* These only note what to write: bms_store_poll does the work. */
void bms_store_save(struct bms_store *store, const struct bms_limits *limits);
void bms_store_latch(struct bms_store *store, uint8_t latched);

/* Starts at most one write, and never waits for it. Bytes that are right are left alone. */
void bms_store_poll(struct bms_store *store);

#endif
