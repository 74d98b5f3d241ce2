#include "board.h"

#include "codec.h"
#include "port.h"

#define UNCONFIGURED_PERIOD_MS 1000
#define MAX_BYTES_PER_POLL 128

static void send(uint8_t *line, const uint8_t *body_end) {
    bms_port_send(line, bms_frame(line, (uint8_t)(body_end - line - BMS_BODY_OFFSET)));
}

static void send_hello(const struct bms_board *board) {
    uint8_t line[BMS_HELLO_BYTES + BMS_FRAME_OVERHEAD];
    send(line, bms_encode_hello(line + BMS_BODY_OFFSET, &board->hello));
}

static void send_ack(const uint8_t *body, uint8_t length, enum bms_result result) {
    uint8_t line[BMS_ACK_BYTES + BMS_FRAME_OVERHEAD];
    uint8_t tag = length > BMS_HEADER_BYTES ? body[BMS_HEADER_BYTES] : 0;
    send(line, bms_encode_ack(line + BMS_BODY_OFFSET, body[1], tag, result));
}

static void count_charge(struct bms_board *board, uint32_t now_ms) {
    uint32_t elapsed_ms = now_ms - board->counted_ms;
    if (elapsed_ms > BMS_MAX_READING_AGE_MS)
        elapsed_ms = BMS_MAX_READING_AGE_MS;
    bms_charge_add(&board->charge, board->readings.current, (uint16_t)elapsed_ms);
    board->counted_ms = now_ms;
}

static void send_sample(struct bms_board *board, uint32_t now_ms) {
    /* The host takes a sensor's offset out of the counter by the clock, so they must match. */
    count_charge(board, now_ms);
    struct bms_status status = {
        .sequence = board->sequence++,
        .clock_ms = now_ms,
        .config_id = board->interlock.config.id,
        .outputs = bms_interlock_output_mask(&board->interlock),
        .faults = bms_interlock_report_faults(&board->interlock),
        .charge = board->charge.count,
    };
    if (board->readings.open_wire)
        status.faults |= BMS_FAULT_OPEN_WIRE;
    if (board->store.limits.failed || board->store.latches.failed)
        status.faults |= BMS_FAULT_STORAGE;
    if (board->store.latched & BMS_OWN_LATCHES)
        status.faults |= BMS_FAULT_LATCHED;
    uint8_t line[BMS_MAX_SAMPLE_BYTES + BMS_FRAME_OVERHEAD];
    uint8_t *body = line + BMS_BODY_OFFSET;
    send(line, bms_encode_sample(body, &status, &board->hello.layout, &board->readings));
}

static void sample_if_due(struct bms_board *board, uint32_t now_ms) {
    const struct bms_config *config = &board->interlock.config;
    uint16_t period_ms = config->id ? config->period_ms : UNCONFIGURED_PERIOD_MS;
    if (now_ms - board->sampled_ms < period_ms)
        return;
    /* Keep the beat, but never catch up in a burst. */
    board->sampled_ms += period_ms;
    if (now_ms - board->sampled_ms >= period_ms)
        board->sampled_ms = now_ms;
    send_sample(board, now_ms);
}

static enum bms_result take_config(struct bms_board *board, const uint8_t *body, uint8_t length) {
    struct bms_config config;
    if (!bms_decode_config(body, length, &config))
        return BMS_MALFORMED;
    enum bms_result result = bms_interlock_configure(&board->interlock, &config);
    if (result == BMS_APPLIED)
        bms_store_save(&board->store, &config.limits);
    return result;
}

static enum bms_result take_command(struct bms_board *board, const uint8_t *body, uint8_t length,
                                    uint32_t now_ms) {
    struct bms_command command;
    if (!bms_decode_command(body, length, &command))
        return BMS_MALFORMED;
    enum bms_result result = bms_interlock_command(&board->interlock, &command, now_ms);
    if (command.has_latched && (result == BMS_APPLIED || result == BMS_WITHHELD)) {
        uint8_t own = command.latched & BMS_RELEASE ? 0 : board->store.latched & ~BMS_HOST_LATCHES;
        bms_store_latch(&board->store, own | (command.latched & BMS_HOST_LATCHES));
    }
    return result;
}

static void answer(struct bms_board *board, const uint8_t *body, uint8_t length, uint32_t now_ms) {
    if (body[0] != BMS_PROTOCOL_VERSION)
        return;
    if (body[1] == BMS_IDENTIFY)
        send_hello(board);
    else if (body[1] == BMS_CONFIG)
        send_ack(body, length, take_config(board, body, length));
    else if (body[1] == BMS_COMMAND)
        send_ack(body, length, take_command(board, body, length, now_ms));
}

/* One frame at most, so that no flood can keep the caller from its outputs. */
static void receive(struct bms_board *board, uint32_t now_ms) {
    uint8_t byte;
    for (uint8_t taken = 0; taken < MAX_BYTES_PER_POLL && bms_port_receive(&byte); taken++) {
        uint8_t length = bms_deframe(&board->deframer, byte);
        if (length) {
            answer(board, board->deframer.bytes, length, now_ms);
            return;
        }
    }
}

static void judge_readings(struct bms_board *board, uint32_t now_ms) {
    bms_interlock_measure(&board->interlock, &board->hello.layout, &board->readings, now_ms);
}

static void expire_readings(struct bms_board *board, uint32_t now_ms) {
    if (now_ms - board->interlock.measured_ms <= BMS_MAX_READING_AGE_MS)
        return;
    count_charge(board, now_ms);
    bms_readings_clear(&board->readings);
    judge_readings(board, now_ms);
}

static void fill_missing(uint16_t *values, uint8_t count) {
    while (count--)
        *values++ = BMS_MISSING_16;
}

void bms_readings_clear(struct bms_readings *readings) {
    fill_missing(readings->cells, BMS_MAX_CELLS);
    fill_missing(readings->groups, BMS_MAX_GROUPS);
    fill_missing(readings->temperatures, BMS_MAX_TEMPERATURES);
    readings->pack = readings->current = readings->load = readings->backup = BMS_MISSING_32;
    readings->feedback = readings->inputs = 0;
    readings->balancing = 0;
    readings->lock_in = (struct bms_lock_in){0, BMS_MISSING_16, BMS_MISSING_16, BMS_MISSING_16, 0};
    readings->open_wire = false;
}

void bms_board_start(struct bms_board *board, const struct bms_hello *hello) {
    /* Bytewise, because a compound literal may put a second board on a small stack. */
    for (uint16_t at = 0; at < sizeof *board; at++)
        ((uint8_t *)board)[at] = 0;
    board->hello = *hello;
    bms_readings_clear(&board->readings);
    struct bms_limits limits;
    if (bms_store_load(&board->store, &limits))
        bms_interlock_restore(&board->interlock, &limits);
    send_hello(board);
}

void bms_board_measure(struct bms_board *board, const struct bms_readings *readings,
                       uint32_t now_ms) {
    count_charge(board, now_ms);
    board->readings = *readings;
    judge_readings(board, now_ms);
}

const struct bms_outputs *bms_board_poll(struct bms_board *board, uint32_t now_ms) {
    bms_interlock_tick(&board->interlock, now_ms);
    expire_readings(board, now_ms);
    receive(board, now_ms);
    sample_if_due(board, now_ms);
    bms_store_poll(&board->store);
    return &board->interlock.outputs;
}
