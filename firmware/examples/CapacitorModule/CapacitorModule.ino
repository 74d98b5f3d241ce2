// A monitor for 16 lithium-ion capacitors, after Nakajo, Saito, Amano, Hama and Imai. It needs no
// host. docs/hardware.md has the wiring and the parts.
#include <BmsBoard.h>

#include "levels.h"

// In the order of the code's bits: no overcharge, no over-discharge, no other fault.
constexpr uint8_t CHAIN_IN_PINS[] = {A1, A2, A3}, CHAIN_OUT_PINS[] = {8, 9, 10};
constexpr uint8_t IGNITION_PIN = 2, GREEN_PIN = 3, BALANCING_PIN = 11, ALL_WELL_PIN = 12;
constexpr uint8_t RED_PIN = 13, THERMISTOR_PIN = A0;

// One INA226 at the top of each group, then one for the backup. The last group's has the shunt.
constexpr uint8_t GROUPS = 4, MONITORS = GROUPS + (BACKUP_CELLS > 0);
constexpr uint8_t FIRST_MONITOR = 0x40, CONTACT_READER = 0x20;
constexpr uint32_t CONVERSION_MS = 95;
constexpr uint16_t CHANNELS = BMS_HAS_PACK | BMS_HAS_CURRENT | BMS_HAS_CHARGE | BMS_HAS_FEEDBACK |
                              BMS_HAS_BALANCING | BMS_HAS_INPUTS |
                              (BACKUP_CELLS ? BMS_HAS_BACKUP : 0);

bms::Board board;
bms_module module;
bms_latch_watch latch_watch;
bms_alone alone;
bms_one_port one_port;
bms::ina226::Reading monitors[MONITORS];
uint8_t monitors_read;
uint32_t began_ms;

// A group is the difference of two taps, so all must average over the same stretch of time.
void begin_conversions() {
    for (uint8_t monitor = 0; monitor < MONITORS; monitor++)
        bms::ina226::begin(FIRST_MONITOR + monitor);
    monitors_read = 0;
    began_ms = millis();
}

// A broken tap reads 0 V, which leaves its own group at or below 0.
uint16_t group_voltage(uint8_t group) {
    int32_t top = monitors[group].bus;
    int32_t bottom = group % (GROUPS / PARALLEL) ? monitors[group - 1].bus : 0;
    return bottom == BMS_MISSING_32 || top <= bottom ? BMS_MISSING_16 : top - bottom;
}

// A closed contact grounds its input. So do all if the chip fails: none is wrongly seen open.
bool read_contacts(uint8_t *feedback) {
    constexpr uint8_t FITTED = (1 << CONTACTS) - 1;
    uint8_t open = 0;
    bool answered = CONTACTS && bms::mcp23008::read(CONTACT_READER, &open);
    *feedback = FITTED << 4 | (FITTED & ~open);
    return answered;
}

void act_alone(bool contacts_read) {
    bms_latch_step(&latch_watch, &module, &LIMITS, board.core(), contacts_read, millis());
    if (MAIN_CONTACTOR)
        bms_one_port_step(&one_port, &LEVELS, board.core(), millis());
    else
        bms_alone_step(&alone, &LEVELS, board.core(), millis());
}

void measure(const bms_outputs &outputs) {
    bms_readings readings;
    bms_readings_clear(&readings);
    for (uint8_t group = 0; group < GROUPS; group++)
        readings.groups[group] = group_voltage(group);
    readings.pack = monitors[GROUPS - 1].bus;
    readings.current = monitors[GROUPS - 1].shunt;
    if (BACKUP_CELLS)
        readings.backup = monitors[MONITORS - 1].bus;
    readings.temperatures[0] = bms::adc::take(THERMISTOR_PIN).value;
    bool contacts_read = read_contacts(&readings.feedback);
    readings.balancing = outputs.balancing != 0;
    bms_module_judge(&module, &LIMITS, &readings, board.core(), millis());
    readings.inputs = module.own & module.upstream;
    if (digitalRead(IGNITION_PIN) == LOW)
        readings.inputs |= BMS_IGNITION;
    board.measure(readings);
    if (STANDALONE)
        act_alone(contacts_read);
}

// A lit optocoupler grounds the next board's pin.
uint8_t pass_on_chain() {
    uint8_t heard = 0;
    for (uint8_t wire = 0; wire < 3; wire++)
        if (digitalRead(CHAIN_IN_PINS[wire]) == LOW)
            heard |= BMS_NO_OVERCHARGE << wire;
    uint8_t code = bms_module_pass_on(&module, heard, millis());
    for (uint8_t wire = 0; wire < 3; wire++)
        digitalWrite(CHAIN_OUT_PINS[wire], code & BMS_NO_OVERCHARGE << wire ? HIGH : LOW);
    return code;
}

// Red counts out this module's worst trouble every two seconds. Green blinks for another's.
void show_status(uint8_t code) {
    uint8_t beat = millis() >> 8 & 7, own = module.own;
    uint8_t latched = board.core()->store.latched & (BMS_HOST_LATCHES | BMS_OWN_LATCHES);
    uint8_t flashes = latched                          ? 4
                      : !(own & BMS_NO_OTHER_FAULT)    ? 3
                      : !(own & BMS_NO_OVER_DISCHARGE) ? 2
                                                       : !(own & BMS_NO_OVERCHARGE);
    digitalWrite(RED_PIN, beat % 2 && beat < 2 * flashes);
    digitalWrite(GREEN_PIN, code == BMS_CHAIN || (!flashes && beat % 2));
    digitalWrite(ALL_WELL_PIN, code == BMS_CHAIN);
}

void setup() {
    board.begin(BOARD_ID, {0, GROUPS, 1, CHANNELS});
    for (uint8_t pin : CHAIN_IN_PINS)
        pinMode(pin, INPUT_PULLUP);
    pinMode(IGNITION_PIN, INPUT_PULLUP);
    for (uint8_t pin : CHAIN_OUT_PINS)
        pinMode(pin, OUTPUT);
    pinMode(GREEN_PIN, OUTPUT);
    pinMode(RED_PIN, OUTPUT);
    pinMode(BALANCING_PIN, OUTPUT);
    pinMode(ALL_WELL_PIN, OUTPUT);
    bms::adc::begin(1, bms::adc::Reference::SUPPLY);
    begin_conversions();
}

void loop() {
    const bms_outputs &outputs = board.next_outputs();
    bms::relays::drive(outputs.relays);
    digitalWrite(BALANCING_PIN, outputs.balancing != 0);
    show_status(pass_on_chain());
    if (millis() - began_ms < CONVERSION_MS)
        return;
    // One chip a round, so that the bus never keeps a deadline waiting.
    if (monitors_read < MONITORS) {
        monitors[monitors_read] = bms::ina226::read(FIRST_MONITOR + monitors_read);
        monitors_read++;
    } else {
        begin_conversions();
        measure(outputs);
    }
}
