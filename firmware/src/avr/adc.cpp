#include "adc.h"

#include <Arduino.h>
#include <util/atomic.h>

namespace {

constexpr uint8_t MAX_INPUTS = 6;
constexpr uint8_t GROUND_INPUT = 0x0F;
constexpr uint16_t TOP_CODE = 1023;
constexpr uint16_t MAX_COUNT = 0xFFFF; // 64 times the sum still fits 32 bits

struct Sum {
    uint32_t total;
    uint16_t count;
    bool clipped;
};

Sum sums[MAX_INPUTS];
uint8_t input_count, input, reference_bits, inputs_from_zero;
bool emptying;

void convert() {
    ADMUX = reference_bits | (emptying ? GROUND_INPUT : input);
    // 16 MHz / 128 is within the 200 kHz that full resolution needs.
    ADCSRA = _BV(ADEN) | _BV(ADSC) | _BV(ADIE) | _BV(ADPS2) | _BV(ADPS1) | _BV(ADPS0);
}

void add(Sum &sum, uint16_t code) {
    if (sum.count < MAX_COUNT) {
        sum.total += code;
        sum.count++;
    }
    if (code == 0 || code == TOP_CODE)
        sum.clipped = true;
}

} // namespace

ISR(ADC_vect) {
    if (emptying) {
        emptying = false;
    } else {
        add(sums[input], ADC);
        if (++input == input_count)
            input = 0;
        emptying = inputs_from_zero >> input & 1;
    }
    convert();
}

void bms::adc::begin(uint8_t inputs, Reference reference, uint8_t from_zero) {
    inputs_from_zero = from_zero;
    input_count = inputs;
    reference_bits = reference == Reference::SUPPLY ? _BV(REFS0) : 0;
    convert();
}

bms::adc::Mean bms::adc::take(uint8_t pin) {
    Sum sum;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
        sum = sums[pin - A0];
        sums[pin - A0] = Sum{};
    }
    if (sum.count == 0)
        return {BMS_MISSING_16, false};
    return {uint16_t((64 * sum.total + sum.count / 2) / sum.count), sum.clipped};
}
