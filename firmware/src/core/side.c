#include "side.h"

bool bms_side_update(struct bms_side *side, bool beyond, uint32_t dt_ms, uint16_t delay_ms) {
    /* Time within is forgiven at half speed, so a flicker adds up. A release must be steady. */
    if (side->differed)
        side->counted_ms += dt_ms;
    else if (side->active || side->counted_ms < dt_ms / 2)
        side->counted_ms = 0;
    else
        side->counted_ms -= dt_ms / 2;
    side->differed = beyond != side->active;
    if (side->differed && side->counted_ms >= delay_ms) {
        side->active = beyond;
        side->differed = false;
        side->counted_ms = 0;
    }
    return side->active;
}
