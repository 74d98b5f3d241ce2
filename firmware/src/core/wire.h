/* The messages of docs/protocol.md, in the board's raw counts. */
#ifndef BMS_WIRE_H
#define BMS_WIRE_H

#include <stdbool.h>
#include <stdint.h>

#define BMS_PROTOCOL_VERSION 1
#define BMS_ID_BYTES 8
#define BMS_MAX_CELLS 32
#define BMS_MAX_GROUPS 8
#define BMS_MAX_TEMPERATURES 8
#define BMS_MISSING_16 0xFFFFu
#define BMS_MISSING_32 INT32_MIN

enum bms_kind {
    BMS_HELLO = 0x01,
    BMS_SAMPLE = 0x02,
    BMS_ACK = 0x03,
    BMS_IDENTIFY = 0x81,
    BMS_CONFIG = 0x82,
    BMS_COMMAND = 0x83
};

enum bms_reset_cause {
    BMS_RESET_UNKNOWN,
    BMS_RESET_POWER_ON,
    BMS_RESET_PIN,
    BMS_RESET_BROWN_OUT,
    BMS_RESET_WATCHDOG
};

enum bms_result {
    BMS_APPLIED,
    BMS_MALFORMED,
    BMS_WRONG_CONFIG,
    BMS_BAD_DEADLINE,
    BMS_WITHHELD
};

enum bms_channel {
    BMS_HAS_PACK = 0x01,
    BMS_HAS_CURRENT = 0x02,
    BMS_HAS_CHARGE = 0x04,
    BMS_HAS_LOAD = 0x08,
    BMS_HAS_FEEDBACK = 0x10,
    BMS_HAS_BALANCING = 0x20,
    BMS_HAS_LOCK_IN = 0x40,
    BMS_HAS_INPUTS = 0x80,
    BMS_HAS_BACKUP = 0x100
};

/* The daisy chain's bits are permissions, so a cut wire or a dead board reads as a fault. */
enum bms_input {
    BMS_IGNITION = 0x01,
    BMS_NO_OVERCHARGE = 0x10,
    BMS_NO_OVER_DISCHARGE = 0x20,
    BMS_NO_OTHER_FAULT = 0x40,
    BMS_CHAIN = 0x70
};

enum bms_output {
    BMS_OUT_RELAYS = 0x0F,
    BMS_OUT_BALANCING = 0x10,
    BMS_OUT_EXCITATION = 0x20,
    BMS_OUT_CHARGE_LIMIT = 0x40,
    BMS_OUT_DISCHARGE_LIMIT = 0x80,
    BMS_OUT_ALL = 0xFF
};

/* Bits 2n and 2n + 1 are the low and high side of hard limit n. */
enum bms_fault {
    BMS_FAULT_OPEN_WIRE = 0x0400,
    BMS_FAULT_DEADLINE = 0x0800,
    BMS_FAULT_HOLDING = 0x1000,
    BMS_FAULT_STORAGE = 0x2000,
    BMS_FAULT_LATCHED = 0x4000
};

/* What a board remembers through a reset. */
enum bms_latch {
    BMS_HOST_LATCHES = 0x0F, /* the relays that the host's latched faults keep open */
    BMS_WELD = 0x10,
    BMS_FIRST_TRIP = 0x20, /* overcurrent trips set one bit each */
    BMS_THIRD_TRIP = 0x80,
    BMS_TRIPS = 0xE0,
    BMS_OWN_LATCHES = BMS_WELD | BMS_THIRD_TRIP
};

/* In a COMMAND's `latched`, beside the relays. */
#define BMS_RELEASE 0x80

enum bms_lock_in_flag {
    BMS_LOCK_IN_SETTLED = 0x01,
    BMS_LOCK_IN_CLIPPED = 0x02
};

enum bms_limit_row {
    BMS_LIMIT_CELL,
    BMS_LIMIT_PACK,
    BMS_LIMIT_CURRENT,
    BMS_LIMIT_CHARGE_TEMPERATURE,
    BMS_LIMIT_DISCHARGE_TEMPERATURE,
    BMS_LIMIT_ROWS
};

/* Which readings a board has. */
struct bms_layout {
    uint8_t cells, groups, temperatures;
    uint16_t channels;
};

struct bms_hello {
    char board_id[BMS_ID_BYTES];
    uint16_t firmware;
    uint8_t reset_cause;
    struct bms_layout layout;
};

struct bms_lock_in {
    uint32_t frequency_mhz;
    uint16_t amplitude, real, imaginary;
    uint8_t flags;
};

struct bms_readings {
    uint16_t cells[BMS_MAX_CELLS];
    uint16_t groups[BMS_MAX_GROUPS];
    uint16_t temperatures[BMS_MAX_TEMPERATURES];
    int32_t pack, current, load, backup;
    uint8_t feedback, inputs;
    uint32_t balancing;
    struct bms_lock_in lock_in;
    bool open_wire;
};

/* What a SAMPLE carries besides the readings. */
struct bms_status {
    uint16_t sequence;
    uint32_t clock_ms;
    uint16_t config_id;
    uint8_t outputs;
    uint16_t faults;
    uint32_t charge;
};

struct bms_limit {
    int32_t low, high;
    uint16_t delay_ms;
    uint8_t blocks_below, blocks_above;
};

struct bms_limits {
    struct bms_limit row[BMS_LIMIT_ROWS];
};

struct bms_config {
    uint16_t id;
    uint16_t period_ms;
    uint8_t hold_outputs;
    uint16_t hold_s;
    struct bms_limits limits;
    struct bms_limit one_port; /* on the current; all zeros if the host sent none */
};

struct bms_outputs {
    uint8_t relays;
    uint32_t balancing;
    uint32_t charge_voltage_mv, charge_limit_ma, discharge_limit_ma;
    uint32_t excitation_mhz;
};

struct bms_command {
    uint16_t config_id;
    uint32_t deadline_ms;
    struct bms_outputs outputs;
    bool has_latched; /* an older host does not send it */
    uint8_t latched;
};

#endif
