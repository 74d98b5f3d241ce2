#include "codec.h"

#define TAGGED_HEADER_BYTES (BMS_HEADER_BYTES + 1)
#define CONFIG_BYTES (TAGGED_HEADER_BYTES + 7 + BMS_LIMITS_BYTES)
#define COMMAND_BYTES (TAGGED_HEADER_BYTES + 27)

static uint8_t *put8(uint8_t *at, uint8_t value) {
    *at = value;
    return at + 1;
}

static uint8_t *put16(uint8_t *at, uint16_t value) {
    return put8(put8(at, (uint8_t)value), (uint8_t)(value >> 8));
}

static uint8_t *put32(uint8_t *at, uint32_t value) {
    return put16(put16(at, (uint16_t)value), (uint16_t)(value >> 16));
}

static uint8_t *put_each(uint8_t *at, const uint16_t *values, uint8_t count) {
    while (count--)
        at = put16(at, *values++);
    return at;
}

static uint8_t *put_header(uint8_t *at, enum bms_kind kind) {
    return put8(put8(at, BMS_PROTOCOL_VERSION), (uint8_t)kind);
}

static uint8_t *put_layout(uint8_t *at, const struct bms_layout *layout) {
    at = put8(at, layout->cells);
    at = put8(at, layout->groups);
    at = put8(at, layout->temperatures);
    return put16(at, layout->channels);
}

static uint8_t *put_lock_in(uint8_t *at, const struct bms_lock_in *lock_in) {
    at = put32(at, lock_in->frequency_mhz);
    at = put16(at, lock_in->amplitude);
    at = put16(at, lock_in->real);
    at = put16(at, lock_in->imaginary);
    return put8(at, lock_in->flags);
}

static uint8_t take8(const uint8_t **at) {
    return *(*at)++;
}

static uint16_t take16(const uint8_t **at) {
    uint8_t low = take8(at);
    return (uint16_t)(low | (uint16_t)take8(at) << 8);
}

static uint32_t take32(const uint8_t **at) {
    uint16_t low = take16(at);
    return low | (uint32_t)take16(at) << 16;
}

uint8_t *bms_encode_hello(uint8_t *body, const struct bms_hello *hello) {
    uint8_t *at = put_header(body, BMS_HELLO);
    for (uint8_t i = 0; i < BMS_ID_BYTES; i++)
        at = put8(at, (uint8_t)hello->board_id[i]);
    at = put16(at, hello->firmware);
    at = put8(at, hello->reset_cause);
    return put_layout(at, &hello->layout);
}

uint8_t *bms_encode_ack(uint8_t *body, uint8_t kind, uint8_t tag, enum bms_result result) {
    uint8_t *at = put_header(body, BMS_ACK);
    at = put8(at, kind);
    at = put8(at, tag);
    return put8(at, (uint8_t)result);
}

uint8_t *bms_encode_sample(uint8_t *body, const struct bms_status *status,
                           const struct bms_layout *layout, const struct bms_readings *readings) {
    uint8_t *at = put_header(body, BMS_SAMPLE);
    at = put16(at, status->sequence);
    at = put32(at, status->clock_ms);
    at = put16(at, status->config_id);
    at = put8(at, status->outputs);
    at = put16(at, status->faults);
    at = put_layout(at, layout);
    at = put_each(at, readings->cells, layout->cells);
    at = put_each(at, readings->groups, layout->groups);
    at = put_each(at, readings->temperatures, layout->temperatures);
    if (layout->channels & BMS_HAS_PACK)
        at = put32(at, (uint32_t)readings->pack);
    if (layout->channels & BMS_HAS_CURRENT)
        at = put32(at, (uint32_t)readings->current);
    if (layout->channels & BMS_HAS_CHARGE)
        at = put32(at, status->charge);
    if (layout->channels & BMS_HAS_LOAD)
        at = put32(at, (uint32_t)readings->load);
    if (layout->channels & BMS_HAS_FEEDBACK)
        at = put8(at, readings->feedback);
    if (layout->channels & BMS_HAS_BALANCING)
        at = put32(at, readings->balancing);
    if (layout->channels & BMS_HAS_LOCK_IN)
        at = put_lock_in(at, &readings->lock_in);
    if (layout->channels & BMS_HAS_INPUTS)
        at = put8(at, readings->inputs);
    if (layout->channels & BMS_HAS_BACKUP)
        at = put32(at, (uint32_t)readings->backup);
    return at;
}

static void take_limit(const uint8_t **at, struct bms_limit *limit) {
    limit->low = (int32_t)take32(at);
    limit->high = (int32_t)take32(at);
    limit->delay_ms = take16(at);
    limit->blocks_below = take8(at);
    limit->blocks_above = take8(at);
}

bool bms_decode_config(const uint8_t *body, uint8_t length, struct bms_config *config) {
    if (length < CONFIG_BYTES)
        return false;
    const uint8_t *at = body + TAGGED_HEADER_BYTES;
    config->id = take16(&at);
    config->period_ms = take16(&at);
    config->hold_outputs = take8(&at);
    config->hold_s = take16(&at);
    bms_decode_limits(at, &config->limits);
    static const struct bms_limit none = {0, 0, 0, 0, 0};
    config->one_port = none;
    at += BMS_LIMITS_BYTES;
    if (length >= CONFIG_BYTES + BMS_LIMIT_BYTES)
        take_limit(&at, &config->one_port);
    return true;
}

bool bms_decode_command(const uint8_t *body, uint8_t length, struct bms_command *command) {
    if (length < COMMAND_BYTES)
        return false;
    const uint8_t *at = body + TAGGED_HEADER_BYTES;
    command->config_id = take16(&at);
    command->deadline_ms = take32(&at);
    command->outputs.relays = take8(&at);
    command->outputs.balancing = take32(&at);
    command->outputs.charge_voltage_mv = take32(&at);
    command->outputs.charge_limit_ma = take32(&at);
    command->outputs.discharge_limit_ma = take32(&at);
    command->outputs.excitation_mhz = take32(&at);
    command->has_latched = length > COMMAND_BYTES;
    command->latched = command->has_latched ? take8(&at) : 0;
    return true;
}

void bms_encode_limits(uint8_t *bytes, const struct bms_limits *limits) {
    for (const struct bms_limit *row = limits->row; row < limits->row + BMS_LIMIT_ROWS; row++) {
        bytes = put32(bytes, (uint32_t)row->low);
        bytes = put32(bytes, (uint32_t)row->high);
        bytes = put16(bytes, row->delay_ms);
        bytes = put8(bytes, row->blocks_below);
        bytes = put8(bytes, row->blocks_above);
    }
}

void bms_decode_limits(const uint8_t *bytes, struct bms_limits *limits) {
    for (struct bms_limit *row = limits->row; row < limits->row + BMS_LIMIT_ROWS; row++)
        take_limit(&bytes, row);
}
