// An I2C master for 16-bit registers, on A4 and A5 at 100 kHz. A stuck bus costs a call 0.5 ms,
// and is cleared for the next. Arduino's Wire would take a tenth of the RAM.
#pragma once

#include <stdint.h>

namespace bms {
namespace i2c {

bool write(uint8_t address, uint8_t name, uint16_t value);
bool read(uint8_t address, uint8_t name, uint16_t *value);

} // namespace i2c
} // namespace bms
