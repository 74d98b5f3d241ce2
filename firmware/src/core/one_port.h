/* In place of alone.h, for a module whose charger and load share one main contactor. */
#ifndef BMS_ONE_PORT_H
#define BMS_ONE_PORT_H

#include "alone.h"

enum bms_one_port_role {
    BMS_MAIN = 0x01,
    BMS_PRECHARGE = 0x04
};

/* All zeros is a board just reset. */
struct bms_one_port {
    struct bms_side low, draining;
    uint32_t stepped_ms, changed_ms;
    uint16_t rest_ms; /* from that change until it may start again */
    uint8_t relays;
};

/* Call after each measurement. The interlock ignores it once a host has sent a CONFIG. */
void bms_one_port_step(struct bms_one_port *port, const struct bms_alone_levels *levels,
                       struct bms_board *board, uint32_t now_ms);

#endif
