/* A port of the core to a pipe, for piped_core.py, on this machine and on the simulated H8.
 *
 * A request is a verb and its numbers, and each number is four bytes, lowest first. The reply is
 * the frames that the core sent, each behind its length, then a zero and the verb's results. */
#include <stddef.h>

#include "latch.h"
#include "one_port.h"
#include "port.h"

#if __STDC_HOSTED__
#include <stdlib.h>
#include <unistd.h>
#else
int read(int file, void *bytes, size_t length);
int write(int file, const void *bytes, size_t length);
void exit(int status);
#endif

enum verb { START, MEASURE, MEASURE_MODULE, POLL, SHOW_EEPROM, FILL_EEPROM, WEAR_OUT };
enum failure { BAD_REQUEST = 2, BAD_STORAGE_ACCESS };

/* 16 capacitors and 24 lead-acid cells, in mV and mA. */
static const struct bms_module_limits limits = {60800, 59200, 35200, 38400, 80000, 700, 7000, 58000};
static const struct bms_alone_levels levels = {38400, 48000, 59500, 57600, 48000, 42000,
                                               48000, 24000, 62400, 100,   30000};
static struct bms_board board;
static struct module_state {
    struct bms_module module;
    struct bms_latch_watch watch;
    struct bms_alone alone;
    struct bms_one_port one_port;
} state, just_reset;

static uint8_t input[256], output[256], eeprom[BMS_STORE_BYTES];
static size_t input_length, input_taken, output_length;
static uint32_t unreceived, eeprom_writes, worn_address = BMS_STORE_BYTES;
static bool eeprom_busy;

static void flush(void) {
    if ((size_t)write(1, output, output_length) != output_length)
        exit(BAD_REQUEST);
    output_length = 0;
}

static void put_byte(uint8_t byte) {
    if (output_length == sizeof output)
        flush();
    output[output_length++] = byte;
}

static void put_number(uint32_t number) {
    for (uint8_t i = 0; i < 4; i++, number >>= 8)
        put_byte((uint8_t)number);
}

static uint8_t take_byte(void) {
    if (input_taken == input_length) {
        int length = (int)read(0, input, sizeof input);
        if (length <= 0)
            exit(0);
        input_length = (size_t)length;
        input_taken = 0;
    }
    return input[input_taken++];
}

static uint32_t number(void) {
    uint32_t value = take_byte();
    value |= (uint32_t)take_byte() << 8;
    value |= (uint32_t)take_byte() << 16;
    return value | (uint32_t)take_byte() << 24;
}

bool bms_port_receive(uint8_t *byte) {
    if (unreceived == 0)
        return false;
    unreceived--;
    *byte = take_byte();
    return true;
}

void bms_port_send(const uint8_t *bytes, uint8_t length) {
    put_byte(length);
    while (length--)
        put_byte(*bytes++);
}

/* Busy for one query after each write. */
bool bms_port_storage_ready(void) {
    bool was_busy = eeprom_busy;
    eeprom_busy = false;
    return !was_busy;
}

uint8_t bms_port_storage_read(uint8_t address) {
    if (eeprom_busy || address >= sizeof eeprom)
        exit(BAD_STORAGE_ACCESS);
    return eeprom[address];
}

void bms_port_storage_write(uint8_t address, uint8_t value) {
    uint8_t old = bms_port_storage_read(address);
    eeprom[address] = address == worn_address ? old : value;
    eeprom_busy = true;
    eeprom_writes++;
}

static void start(void) {
    struct bms_hello hello;
    hello.firmware = number();
    hello.reset_cause = number();
    hello.layout.cells = number();
    hello.layout.groups = number();
    hello.layout.temperatures = number();
    hello.layout.channels = number();
    for (uint8_t i = 0; i < BMS_ID_BYTES; i++)
        hello.board_id[i] = (char)take_byte();
    bms_board_start(&board, &hello);
    state = just_reset;
    put_byte(0);
}

static void take_words(uint16_t *words, uint8_t count) {
    while (count--)
        *words++ = number();
}

static void take_readings(struct bms_readings *readings) {
    bms_readings_clear(readings);
    take_words(readings->cells, board.hello.layout.cells);
    take_words(readings->groups, board.hello.layout.groups);
    take_words(readings->temperatures, board.hello.layout.temperatures);
    readings->pack = number();
    readings->current = number();
    readings->load = number();
    readings->feedback = number();
    readings->balancing = number();
    readings->lock_in.frequency_mhz = number();
    readings->lock_in.amplitude = number();
    readings->lock_in.real = number();
    readings->lock_in.imaginary = number();
    readings->lock_in.flags = number();
    readings->inputs = number();
    readings->backup = number();
    readings->open_wire = number();
}

static void measure(void) {
    uint32_t now_ms = number();
    struct bms_readings readings;
    take_readings(&readings);
    bms_board_measure(&board, &readings, now_ms);
    put_byte(0);
}

/* As the CapacitorModule sketch does, with the chain's input in place of its output in `inputs`. */
static void measure_module(void) {
    uint32_t now_ms = number();
    bool main_contactor = number(), contacts_read = number();
    struct bms_readings readings;
    take_readings(&readings);
    uint8_t heard = readings.inputs;
    bms_module_pass_on(&state.module, heard, now_ms);
    bms_module_judge(&state.module, &limits, &readings, &board, now_ms);
    readings.inputs = (state.module.own & state.module.upstream) | (heard & BMS_IGNITION);
    bms_board_measure(&board, &readings, now_ms);
    bms_latch_step(&state.watch, &state.module, &limits, &board, contacts_read, now_ms);
    if (main_contactor)
        bms_one_port_step(&state.one_port, &levels, &board, now_ms);
    else
        bms_alone_step(&state.alone, &levels, &board, now_ms);
    put_byte(0);
    put_number(readings.inputs & BMS_CHAIN);
}

static void poll(void) {
    uint32_t now_ms = number();
    const struct bms_outputs *outputs;
    unreceived = number();
    do
        outputs = bms_board_poll(&board, now_ms);
    while (unreceived);
    put_byte(0);
    put_number(outputs->relays);
    put_number(outputs->balancing);
    put_number(outputs->charge_voltage_mv);
    put_number(outputs->charge_limit_ma);
    put_number(outputs->discharge_limit_ma);
    put_number(outputs->excitation_mhz);
}

static void show_eeprom(void) {
    put_byte(0);
    put_number(eeprom_writes);
    for (size_t at = 0; at < sizeof eeprom; at++)
        put_number(eeprom[at]);
}

static void fill_eeprom(void) {
    for (size_t at = 0; at < sizeof eeprom; at++)
        eeprom[at] = take_byte();
    put_byte(0);
}

static void wear_out(void) {
    worn_address = number();
    put_byte(0);
}

int main(void) {
    static void (*const verbs[])(void) = {
        [START] = start,
        [MEASURE] = measure,
        [MEASURE_MODULE] = measure_module,
        [POLL] = poll,
        [SHOW_EEPROM] = show_eeprom,
        [FILL_EEPROM] = fill_eeprom,
        [WEAR_OUT] = wear_out,
    };
    for (uint32_t verb; (verb = number()) <= WEAR_OUT; flush())
        verbs[verb]();
    return BAD_REQUEST;
}
