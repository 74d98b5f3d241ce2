// The core on an ATmega328P: its serial line, EEPROM, clock and watchdog.
#pragma once

#include "core.h"

namespace bms {

class Board {
public:
    template <unsigned Size> void begin(const char (&id)[Size], const bms_layout &layout) {
        static_assert(Size >= 2 && Size <= BMS_ID_BYTES + 1, "a board id has 1 to 8 characters");
        start(id, layout);
    }

    // Sleeps until the next millisecond, feeds the watchdog and serves the host.
    const bms_outputs &next_outputs();

    void measure(const bms_readings &readings);

    bms_board *core() { return &core_; }

private:
    void start(const char *id, const bms_layout &layout);

    bms_board core_;
    uint32_t polled_ms_ = 0;
};

} // namespace bms
