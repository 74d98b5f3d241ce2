#include "one_port.h"

#define BOTH (BMS_MAIN | BMS_PRECHARGE)
#define DELAY_MS 1000
#define LEAST_PRECHARGE_MS 2000
#define MOST_PRECHARGE_MS 5000
#define OVERLAP_MS 300
#define PROBE_MS 300   /* brief, because a load drains the low module meanwhile */
#define REST_MS 60000u /* lets the resistor cool */

static void change(struct bms_one_port *port, uint8_t relays, uint16_t rest_ms, uint32_t now_ms) {
    port->relays = relays;
    port->rest_ms = rest_ms;
    port->changed_ms = now_ms;
}

/* Limits left by a host show its roles: here, the main contactor stops both directions. */
static bool is_wired_otherwise(const struct bms_interlock *lock) {
    const struct bms_limit *pack = &lock->config.limits.row[BMS_LIMIT_PACK];
    uint8_t both_ways = pack->blocks_above & pack->blocks_below;
    uint8_t either_way = (pack->blocks_above | pack->blocks_below) & BMS_OUT_RELAYS;
    return lock->has_limits && (!(both_ways & BMS_MAIN) || either_way & ~BOTH);
}

/* A low module closes only for a charger, which shows itself by current through the resistor. */
static void precharge(struct bms_one_port *port, bool charging, bool discharging, uint32_t now_ms) {
    uint32_t spent_ms = now_ms - port->changed_ms;
    bool low = port->low.active;
    if (spent_ms < (low ? PROBE_MS : LEAST_PRECHARGE_MS))
        return;
    if (low ? charging : !discharging)
        change(port, BOTH, 0, now_ms);
    else if (low || spent_ms >= MOST_PRECHARGE_MS)
        change(port, 0, REST_MS, now_ms);
}

void bms_one_port_step(struct bms_one_port *port, const struct bms_alone_levels *levels,
                       struct bms_board *board, uint32_t now_ms) {
    const struct bms_readings *readings = &board->readings;
    struct bms_interlock *lock = &board->interlock;
    uint32_t dt_ms = now_ms - port->stepped_ms, spent_ms = now_ms - port->changed_ms;
    port->stepped_ms = now_ms;
    bool charging = readings->current > levels->idle_current;
    bool discharging = readings->current < -levels->idle_current;
    /* It opens before the over-discharge limit, beyond which it could not close to recharge. */
    int32_t least = port->low.active ? levels->recovered : levels->low;
    bool low = bms_side_update(&port->low, readings->pack < least, dt_ms, DELAY_MS);
    bool draining = low && !charging && port->relays & BMS_MAIN;
    bms_side_update(&port->draining, draining, dt_ms, DELAY_MS);
    bool permitted = (readings->inputs & BMS_CHAIN) == BMS_CHAIN &&
                     !(board->store.latched & BOTH) && !is_wired_otherwise(lock);

    if (port->relays == 0) {
        if (permitted && spent_ms >= (port->rest_ms ? port->rest_ms : BMS_ALONE_START_MS))
            change(port, BMS_PRECHARGE, 0, now_ms);
    } else if (!permitted || lock->outputs.relays != port->relays || port->draining.active) {
        change(port, 0, REST_MS, now_ms);
    } else if (port->relays == BMS_PRECHARGE) {
        precharge(port, charging, discharging, now_ms);
    } else if (spent_ms >= OVERLAP_MS) {
        port->relays = BMS_MAIN;
    }
    bms_alone_drive(levels, board, port->relays, now_ms);
}
