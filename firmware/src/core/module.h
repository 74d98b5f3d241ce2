/* A capacitor module's own status, and the daisy-chain code that it passes on. */
#ifndef BMS_MODULE_H
#define BMS_MODULE_H

#include "board.h"

/* In the board's raw counts. A thermistor's reading falls as it warms. */
struct bms_module_limits {
    int32_t overcharge, overcharge_release;
    int32_t over_discharge, over_discharge_release;
    int32_t current; /* in either direction */
    uint16_t group_spread;
    uint16_t hottest, coldest;
};

/* All zeros is a board just reset, whose code permits nothing. */
struct bms_module {
    struct bms_side overcharge, over_discharge, other_fault;
    struct bms_side heard[3];
    uint32_t judged_ms, heard_ms;
    uint8_t own, upstream; /* the bits of BMS_CHAIN that each grants */
    bool started;
};

/* Call with each set of readings, before the board has them. It takes one thermistor. */
void bms_module_judge(struct bms_module *module, const struct bms_module_limits *limits,
                      const struct bms_readings *readings, const struct bms_board *board,
                      uint32_t now_ms);

/* Call every millisecond or so with the code on the chain's input. Returns the code to pass on. */
uint8_t bms_module_pass_on(struct bms_module *module, uint8_t heard, uint32_t now_ms);

#endif
