#include "i2c.h"

#include <Arduino.h>
#include <util/twi.h>

namespace {

constexpr uint32_t CLOCK_HZ = 100000;
constexpr uint16_t TIMEOUT_US = 300; // a byte takes 90

bool await(uint8_t bit, uint8_t level) {
    uint16_t began_us = micros();
    for (;;) {
        bool late = uint16_t(uint16_t(micros()) - began_us) > TIMEOUT_US;
        if ((TWCR >> bit & 1) == level)
            return true;
        if (late)
            return false;
    }
}

bool step(uint8_t control, uint8_t expected_status) {
    TWCR = _BV(TWINT) | _BV(TWEN) | control;
    return await(TWINT, 1) && TW_STATUS == expected_status;
}

bool send(uint8_t byte, uint8_t expected_status = TW_MT_DATA_ACK) {
    TWDR = byte;
    return step(0, expected_status);
}

bool point_at(uint8_t address, uint8_t name) {
    TWBR = (F_CPU / CLOCK_HZ - 16) / 2;
    return step(_BV(TWSTA), TW_START) && send(address << 1 | TW_WRITE, TW_MT_SLA_ACK) && send(name);
}

bool receive(uint8_t address, uint16_t *value) {
    if (!step(_BV(TWSTA), TW_REP_START) || !send(address << 1 | TW_READ, TW_MR_SLA_ACK) ||
        !step(_BV(TWEA), TW_MR_DATA_ACK))
        return false;
    uint8_t high = TWDR;
    if (!step(0, TW_MR_DATA_NACK))
        return false;
    *value = word(high, TWDR);
    return true;
}

// Both lines are only ever pulled low or let go, for half a clock period.
void pull_low(uint8_t line, bool low) {
    DDRC = low ? DDRC | line : DDRC & ~line;
    delayMicroseconds(500000 / CLOCK_HZ);
}

// A chip that was sending a 0 when the master reset holds SDA until it is clocked on, which takes
// at most nine pulses (UM10204, 3.1.16). A START and a STOP then end its transfer.
void clear_bus() {
    constexpr uint8_t SDA_LINE = _BV(PC4), SCL_LINE = _BV(PC5);
    PORTC &= ~(SDA_LINE | SCL_LINE);
    if (PINC & SDA_LINE)
        return;
    for (uint8_t pulse = 0; pulse < 9 && !(PINC & SDA_LINE); pulse++) {
        pull_low(SCL_LINE, true);
        pull_low(SCL_LINE, false);
    }
    pull_low(SDA_LINE, true);
    pull_low(SDA_LINE, false);
}

// Switching the unit off lets go of both lines, whatever state it was in.
bool finish(bool succeeded) {
    if (TWCR & _BV(TWINT)) {
        TWCR = _BV(TWINT) | _BV(TWEN) | _BV(TWSTO);
        await(TWSTO, 0);
    }
    if (!succeeded) {
        TWCR = _BV(TWINT);
        clear_bus();
    }
    return succeeded;
}

} // namespace

bool bms::i2c::write(uint8_t address, uint8_t name, uint16_t value) {
    return finish(point_at(address, name) && send(highByte(value)) && send(lowByte(value)));
}

bool bms::i2c::read(uint8_t address, uint8_t name, uint16_t *value) {
    return finish(point_at(address, name) && receive(address, value));
}
