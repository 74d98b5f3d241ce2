/* The firmware's core under libFuzzer. An input is a run of records: verb, length, bytes. */
#include <assert.h>
#include <stddef.h>
#include <string.h>

#include "board.h"
#include "port.h"

enum verb { NOISE, BODY, READINGS, WAIT, RESET, VERBS };

static struct bms_board board;
static uint32_t now_ms;
static uint8_t eeprom[256];
static const uint8_t *unread, *unread_end;

bool bms_port_receive(uint8_t *byte) {
    if (unread == unread_end)
        return false;
    *byte = *unread++;
    return true;
}

static uint8_t deframe(struct bms_deframer *deframer, const uint8_t *line, uint8_t length) {
    uint8_t body_length = 0;
    while (length--)
        body_length = bms_deframe(deframer, *line++);
    return body_length;
}

void bms_port_send(const uint8_t *bytes, uint8_t length) {
    assert(deframe(&(struct bms_deframer){0}, bytes, length) >= BMS_HEADER_BYTES);
}

bool bms_port_storage_ready(void) {
    return true;
}

uint8_t bms_port_storage_read(uint8_t address) {
    return eeprom[address];
}

void bms_port_storage_write(uint8_t address, uint8_t value) {
    eeprom[address] = value;
}

static void receive(const uint8_t *bytes, uint8_t length) {
    unread = bytes;
    unread_end = bytes + length;
    do {
        bms_board_poll(&board, now_ms);
        if (board.interlock.config.id == 0 || board.interlock.phase == BMS_PHASE_ENDED)
            assert(bms_interlock_output_mask(&board.interlock) == 0);
    } while (unread != unread_end);
}

/* A fuzzer cannot guess a CRC, so the body is framed for it. */
static void receive_body(const uint8_t *body, uint8_t length) {
    if (length < BMS_HEADER_BYTES || length > BMS_MAX_BODY_BYTES)
        return;
    /* In the deframer's buffer, reading past a body's end would go unseen. */
    uint8_t exact[length], line[length + BMS_FRAME_OVERHEAD];
    memcpy(exact, body, length);
    bms_decode_config(exact, length, &(struct bms_config){0});
    bms_decode_command(exact, length, &(struct bms_command){0});

    memcpy(line + BMS_BODY_OFFSET, body, length);
    uint8_t line_length = bms_frame(line, length);
    struct bms_deframer after_noise = board.deframer;
    assert(deframe(&after_noise, line, line_length) == length);
    assert(memcmp(after_noise.bytes, body, length) == 0);
    receive(line, line_length);
}

static void measure(const uint8_t *bytes, uint8_t length) {
    struct bms_readings readings;
    bms_readings_clear(&readings);
    size_t room = offsetof(struct bms_readings, open_wire);
    memcpy(&readings, bytes, length < room ? length : room);
    bms_board_measure(&board, &readings, now_ms);
}

static void reset(void) {
    const struct bms_layout largest = {BMS_MAX_CELLS, BMS_MAX_GROUPS, BMS_MAX_TEMPERATURES, 0x1FF};
    now_ms = 0;
    bms_board_start(&board, &(struct bms_hello){.layout = largest});
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    memset(eeprom, 0xFF, sizeof eeprom);
    reset();
    for (size_t at = 0; at + 2 <= size && at + 2 + data[at + 1] <= size; at += 2 + data[at + 1]) {
        const uint8_t verb = data[at] % VERBS, length = data[at + 1], *bytes = data + at + 2;
        if (verb == NOISE)
            receive(bytes, length);
        else if (verb == BODY)
            receive_body(bytes, length);
        else if (verb == READINGS)
            measure(bytes, length);
        else if (verb == WAIT)
            now_ms += length ? (uint32_t)bytes[0] << length % 32 : 1;
        else
            reset();
    }
    return 0;
}
