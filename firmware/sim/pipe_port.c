/* A port of the core to a pipe, for host_core.py. It answers each line with one line. */
#include <assert.h>
#include <stdio.h>
#include <string.h>

#include "alone.h"
#include "board.h"
#include "module.h"
#include "port.h"

/* 16 capacitors and 24 lead-acid cells, in mV and mA. */
static const struct bms_module_limits limits = {60800, 59200, 35200, 38400, 80000, 700, 7000, 58000};
static const struct bms_alone_levels levels = {38400, 48000, 59500, 57600, 48000,
                                               42000, 48000, 24000, 62400, 30000};
static struct bms_board board;
static struct bms_module module;
static struct bms_alone alone;
static uint8_t received[4096], eeprom[256];
static size_t received_length, received_taken;
static long eeprom_writes, worn_address = -1;
static bool eeprom_busy;

bool bms_port_receive(uint8_t *byte) {
    if (received_taken == received_length)
        return false;
    *byte = received[received_taken++];
    return true;
}

void bms_port_send(const uint8_t *bytes, uint8_t length) {
    while (length--)
        printf("%02x", *bytes++);
}

/* Busy for one query after each write. */
bool bms_port_storage_ready(void) {
    bool was_busy = eeprom_busy;
    eeprom_busy = false;
    return !was_busy;
}

uint8_t bms_port_storage_read(uint8_t address) {
    assert(!eeprom_busy);
    return eeprom[address];
}

void bms_port_storage_write(uint8_t address, uint8_t value) {
    assert(!eeprom_busy);
    if (address != worn_address)
        eeprom[address] = value;
    eeprom_busy = true;
    eeprom_writes++;
}

static long long number(void) {
    long long value;
    int found = scanf("%lld", &value);
    assert(found == 1);
    return value;
}

static size_t read_bytes(uint8_t *bytes, size_t room) {
    size_t length = number();
    assert(length <= room);
    for (size_t i = 0; i < length; i++)
        bytes[i] = number();
    return length;
}

static void read_words(uint16_t *words, uint8_t count) {
    while (count--)
        *words++ = number();
}

static void start(void) {
    struct bms_hello hello = {0};
    read_bytes((uint8_t *)hello.board_id, BMS_ID_BYTES);
    hello.firmware = number();
    hello.reset_cause = number();
    hello.layout.cells = number();
    hello.layout.groups = number();
    hello.layout.temperatures = number();
    hello.layout.channels = number();
    bms_board_start(&board, &hello);
    memset(&module, 0, sizeof module);
    memset(&alone, 0, sizeof alone);
}

static struct bms_readings read_readings(void) {
    struct bms_readings readings;
    bms_readings_clear(&readings);
    read_words(readings.cells, board.hello.layout.cells);
    read_words(readings.groups, board.hello.layout.groups);
    read_words(readings.temperatures, board.hello.layout.temperatures);
    readings.pack = number();
    readings.current = number();
    readings.load = number();
    readings.feedback = number();
    readings.balancing = number();
    readings.lock_in.frequency_mhz = number();
    readings.lock_in.amplitude = number();
    readings.lock_in.real = number();
    readings.lock_in.imaginary = number();
    readings.lock_in.flags = number();
    readings.inputs = number();
    readings.backup = number();
    readings.open_wire = number();
    return readings;
}

static void measure(void) {
    uint32_t now_ms = number();
    struct bms_readings readings = read_readings();
    bms_board_measure(&board, &readings, now_ms);
}

/* As the CapacitorModule sketch does, with the chain's input in place of its output in `inputs`. */
static void measure_module(void) {
    uint32_t now_ms = number();
    struct bms_readings readings = read_readings();
    uint8_t heard = readings.inputs;
    bms_module_pass_on(&module, heard, now_ms);
    bms_module_judge(&module, &limits, &readings, board.hello.layout.groups,
                     board.interlock.outputs.relays, now_ms);
    readings.inputs = (module.own & module.upstream) | (heard & BMS_IGNITION);
    bms_board_measure(&board, &readings, now_ms);
    bms_alone_step(&alone, &levels, &readings, &board.interlock, now_ms);
    printf("%u", readings.inputs & BMS_CHAIN);
}

static void poll(void) {
    uint32_t now_ms = number();
    const struct bms_outputs *out;
    received_length = read_bytes(received, sizeof received);
    received_taken = 0;
    do
        out = bms_board_poll(&board, now_ms);
    while (received_taken < received_length);
    printf(";%u %u %u %u %u %u", out->relays, out->balancing, out->charge_voltage_mv,
           out->charge_limit_ma, out->discharge_limit_ma, out->excitation_mhz);
}

static void show_eeprom(void) {
    bms_port_send(eeprom, 255);
    printf(";%ld", eeprom_writes);
}

int main(void) {
    char verb[16];
    memset(eeprom, 0xFF, sizeof eeprom);
    while (scanf("%15s", verb) == 1) {
        if (strcmp(verb, "start") == 0)
            start();
        else if (strcmp(verb, "measure") == 0)
            measure();
        else if (strcmp(verb, "measure_module") == 0)
            measure_module();
        else if (strcmp(verb, "poll") == 0)
            poll();
        else if (strcmp(verb, "show_eeprom") == 0)
            show_eeprom();
        else if (strcmp(verb, "fill_eeprom") == 0)
            read_bytes(eeprom, sizeof eeprom);
        else if (strcmp(verb, "wear_out") == 0)
            worn_address = number();
        else
            return 2;
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
