/* One side of a limit, and its delay: rule 3 in docs/protocol.md. */
#ifndef BMS_SIDE_H
#define BMS_SIDE_H

#include <stdbool.h>
#include <stdint.h>

/* All zeros is within the limit. */
struct bms_side {
    bool active;
    bool differed;       /* the last reading spoke for a change */
    uint32_t counted_ms; /* towards that change */
};

/* Takes a reading made dt_ms after the last, and returns whether the side is active. */
bool bms_side_update(struct bms_side *side, bool beyond, uint32_t dt_ms, uint16_t delay_ms);

#endif
