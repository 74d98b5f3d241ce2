// A Microchip MCP23008 on the I2C bus, as eight inputs. It needs no set-up for that.
#pragma once

#include "../avr/i2c.h"

namespace bms {
namespace mcp23008 {

constexpr uint8_t GPIO = 0x09;

// Bit n of `high` is set while GPn is high. A chip that does not answer reads as all low.
inline bool read(uint8_t address, uint8_t *high) {
    uint16_t registers; // the second byte is the next register
    bool answered = i2c::read(address, GPIO, &registers);
    *high = answered ? registers >> 8 : 0;
    return answered;
}

} // namespace mcp23008
} // namespace bms
