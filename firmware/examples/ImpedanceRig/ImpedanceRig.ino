// Measures a lead-acid block's impedance at three frequencies, after Kaji, Ono, Watanabe and
// Sakata (2012). docs/hardware.md has the wiring and the parts.
#include <BmsBoard.h>

#include "settings.h"

constexpr uint32_t OSCILLATORS_HZ[] = {FREQUENCIES_HZ};
constexpr int8_t OSCILLATORS = sizeof OSCILLATORS_HZ / sizeof *OSCILLATORS_HZ;
static_assert(OSCILLATORS == 3, "FREQUENCIES_HZ must list three frequencies");
constexpr int8_t OFF = -1, WITH_LOCK_IN = 1;

constexpr uint8_t SELECT_A_PIN = 2, SELECT_B_PIN = 3, EXCITATION_PIN = 8;
constexpr uint8_t PACK_PIN = A0, CURRENT_PIN = A1, TEMPERATURE_PIN = A2;
constexpr uint8_t AMPLITUDE_PIN = A3, REAL_PIN = A4, IMAGINARY_PIN = A5;
constexpr uint16_t CHANNELS = BMS_HAS_PACK | BMS_HAS_CURRENT | BMS_HAS_CHARGE | BMS_HAS_LOCK_IN;

// Whole cycles of both 50 Hz and 60 Hz, so that hum averages out.
constexpr uint32_t WINDOW_MS = 100;

bms::Board board;
int8_t oscillator = OFF;
uint32_t switched_ms, window_began_ms;
bool settled; // since before the present window began

uint32_t distance_mhz(int8_t candidate, uint32_t wanted_mhz) {
    uint32_t own_mhz = 1000 * OSCILLATORS_HZ[candidate];
    return own_mhz > wanted_mhz ? own_mhz - wanted_mhz : wanted_mhz - own_mhz;
}

int8_t nearest_oscillator(uint32_t wanted_mhz) {
    if (wanted_mhz == 0)
        return OFF;
    int8_t nearest = 0;
    for (int8_t candidate = 1; candidate < OSCILLATORS; candidate++)
        if (distance_mhz(candidate, wanted_mhz) < distance_mhz(nearest, wanted_mhz))
            nearest = candidate;
    return nearest;
}

void excite(uint32_t wanted_mhz) {
    int8_t wanted = nearest_oscillator(wanted_mhz);
    if (wanted == oscillator)
        return;
    digitalWrite(EXCITATION_PIN, LOW);
    if (wanted != OFF) {
        digitalWrite(SELECT_A_PIN, wanted & 1 ? HIGH : LOW);
        digitalWrite(SELECT_B_PIN, wanted & 2 ? HIGH : LOW);
        digitalWrite(EXCITATION_PIN, HIGH);
    }
    oscillator = wanted;
    switched_ms = millis();
    settled = false;
}

void read_lock_in(bms_lock_in *lock_in) {
    bms::adc::Mean amplitude = bms::adc::take(AMPLITUDE_PIN);
    bms::adc::Mean real = bms::adc::take(REAL_PIN);
    bms::adc::Mean imaginary = bms::adc::take(IMAGINARY_PIN);
    if (oscillator == OFF)
        return;
    lock_in->frequency_mhz = 1000 * OSCILLATORS_HZ[oscillator];
    lock_in->amplitude = amplitude.value;
    bool clipped = amplitude.clipped;
    if (oscillator == WITH_LOCK_IN) {
        lock_in->real = real.value;
        lock_in->imaginary = imaginary.value;
        clipped |= real.clipped || imaginary.clipped;
    }
    lock_in->flags = (settled ? BMS_LOCK_IN_SETTLED : 0) | (clipped ? BMS_LOCK_IN_CLIPPED : 0);
    if (millis() - switched_ms >= SETTLE_MS)
        settled = true;
}

// A clipped input could be past any limit, so it counts as missing.
int32_t read_wide(uint8_t pin) {
    uint16_t value = bms::adc::take(pin).unless_clipped();
    return value == BMS_MISSING_16 ? BMS_MISSING_32 : int32_t(value);
}

// An LM35 gives 2 to 150 °C. A broken supply or output lead reads less, and a broken ground more.
uint16_t read_temperature() {
    constexpr uint16_t COUNTS_PER_C = 160; // 10 mV, of 4.096 V
    uint16_t value = bms::adc::take(TEMPERATURE_PIN).unless_clipped();
    return value < 2 * COUNTS_PER_C || value > 150 * COUNTS_PER_C ? BMS_MISSING_16 : value;
}

void measure() {
    bms_readings readings;
    bms_readings_clear(&readings);
    readings.pack = read_wide(PACK_PIN);
    readings.current = read_wide(CURRENT_PIN);
    readings.temperatures[0] = read_temperature();
    read_lock_in(&readings.lock_in);
    board.measure(readings);
}

void setup() {
    board.begin(BOARD_ID, {0, 0, 1, CHANNELS});
    pinMode(SELECT_A_PIN, OUTPUT);
    pinMode(SELECT_B_PIN, OUTPUT);
    pinMode(EXCITATION_PIN, OUTPUT);
    constexpr uint8_t ON_LEADS = bit(CURRENT_PIN - A0) | bit(TEMPERATURE_PIN - A0);
    bms::adc::begin(6, bms::adc::Reference::AREF_PIN, ON_LEADS);
}

void loop() {
    const bms_outputs &outputs = board.next_outputs();
    bms::relays::drive(outputs.relays);
    excite(outputs.excitation_mhz);
    if (millis() - window_began_ms >= WINDOW_MS) {
        window_began_ms = millis();
        measure();
    }
}
