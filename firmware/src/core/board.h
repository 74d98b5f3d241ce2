/* A whole board but for its hardware. Give it the time and readings, and drive what it returns. */
#ifndef BMS_BOARD_H
#define BMS_BOARD_H

#include "charge.h"
#include "framing.h"
#include "interlock.h"
#include "store.h"

/* Readings that are not renewed within this time count as missing. */
#define BMS_MAX_READING_AGE_MS 500

struct bms_board {
    struct bms_hello hello;
    struct bms_deframer deframer;
    struct bms_interlock interlock;
    struct bms_store store;
    struct bms_charge charge;
    struct bms_readings readings;
    uint32_t counted_ms, sampled_ms;
    uint16_t sequence;
};

/* Sets every reading to missing: the start of each measurement. */
void bms_readings_clear(struct bms_readings *readings);

/* Loads the stored limits and sends HELLO. The clock starts from 0 at reset. */
void bms_board_start(struct bms_board *board, const struct bms_hello *hello);

/* Call several times a second. */
void bms_board_measure(struct bms_board *board, const struct bms_readings *readings,
                       uint32_t now_ms);

/* Call every millisecond or so, and drive the outputs that it returns. */
const struct bms_outputs *bms_board_poll(struct bms_board *board, uint32_t now_ms);

#endif
