// A Microchip MCP23008 on the I2C bus, as eight inputs. It needs no set-up for that.
#pragma once

#include "../avr/i2c.h"

namespace bms {
namespace mcp23008 {

constexpr uint8_t GPIO = 0x09;

// Bit n is set while GPn is high. A chip that does not answer reads as all low.
inline uint8_t read(uint8_t address) {
    uint16_t registers; // the second byte is the next register
    return i2c::read(address, GPIO, &registers) ? registers >> 8 : 0;
}

} // namespace mcp23008
} // namespace bms
