// Converts A0, A1 and so on in turn, without pause, and averages each. Not for use with analogRead.
#pragma once

#include "core.h"

namespace bms {
namespace adc {

enum class Reference : uint8_t {
    AREF_PIN,
    SUPPLY
};

struct Mean {
    uint16_t value; // 65536 is full scale; missing if nothing was converted
    bool clipped;   // a conversion was at either end of the range

    uint16_t unless_clipped() const { return clipped ? BMS_MISSING_16 : value; }
};

// Scans the first `inputs` analog pins: 1 to 6. A pin whose lead has broken reads partly as the
// one before it, by the charge left in the ADC. Bit n of `from_zero` empties that before An.
void begin(uint8_t inputs, Reference reference, uint8_t from_zero = 0);

// The mean since the last call for this pin.
Mean take(uint8_t pin);

} // namespace adc
} // namespace bms
