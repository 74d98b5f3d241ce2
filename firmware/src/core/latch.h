/* The faults that a capacitor module with no host does not try again after. */
#ifndef BMS_LATCH_H
#define BMS_LATCH_H

#include "board.h"
#include "module.h"

/* All zeros is a board just reset. What has latched is kept by the board's store. */
struct bms_latch_watch {
    struct bms_side weld;
    uint32_t watched_ms, calm_ms, switched_ms;
    uint8_t switchings; /* of the ignition, each soon after the last */
    bool tripped, ignition;
};

/* Call after each measurement. `contacts_read` is false if the feedback is only a safe guess. */
void bms_latch_step(struct bms_latch_watch *watch, const struct bms_module *module,
                    const struct bms_module_limits *limits, struct bms_board *board,
                    bool contacts_read, uint32_t now_ms);

#endif
