#include "board.h"

#include <Arduino.h>
#include <avr/sleep.h>

#include "uart.h"
#include "watchdog.h"

namespace bms {

constexpr uint16_t FIRMWARE_VERSION = 2;

void Board::start(const char *id, const bms_layout &layout) {
    bms_hello hello = {{}, FIRMWARE_VERSION, start_watchdog(), layout};
    strncpy(hello.board_id, id, BMS_ID_BYTES);
    start_uart();
    bms_board_start(&core_, &hello);
}

const bms_outputs &Board::next_outputs() {
    set_sleep_mode(SLEEP_MODE_IDLE);
    while (millis() == polled_ms_)
        sleep_mode();
    polled_ms_ = millis();
    feed_watchdog();
    return *bms_board_poll(&core_, polled_ms_);
}

void Board::measure(const bms_readings &readings) {
    bms_board_measure(&core_, &readings, millis());
}

} // namespace bms
