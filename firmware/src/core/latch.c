#include "latch.h"

#define WELD_MS 3000
#define FORGET_MS 3600000UL
#define RELEASE_SWITCHINGS 10 /* off and on, five times */
#define SWITCHING_MS 2000

/* A chip that gives the voltage but no current has been driven off its scale, as by a short. */
static bool is_overcurrent(const struct bms_module *module, const struct bms_module_limits *limits,
                           const struct bms_board *board) {
    const struct bms_side *hard = &board->interlock.sides[2 * BMS_LIMIT_CURRENT];
    int32_t current = board->readings.current;
    bool beyond = current < -limits->current || current > limits->current;
    return board->readings.pack != BMS_MISSING_32 &&
           (hard[0].active || hard[1].active || (beyond && module->other_fault.active));
}

static uint8_t count_trips(struct bms_latch_watch *watch, uint8_t latched, bool tripped,
                           uint32_t dt_ms) {
    bool is_new = tripped && !watch->tripped;
    watch->tripped = tripped;
    watch->calm_ms = tripped ? 0 : watch->calm_ms + dt_ms;
    if (is_new)
        return (uint8_t)(latched | BMS_FIRST_TRIP | (latched & BMS_TRIPS) << 1);
    if (watch->calm_ms >= FORGET_MS && !(latched & BMS_THIRD_TRIP))
        return latched & (uint8_t)~BMS_TRIPS;
    return latched;
}

static bool is_released(struct bms_latch_watch *watch, bool ignition, uint32_t now_ms) {
    if (ignition == watch->ignition)
        return false;
    if (now_ms - watch->switched_ms > SWITCHING_MS)
        watch->switchings = 0;
    watch->ignition = ignition;
    watch->switched_ms = now_ms;
    return ++watch->switchings == RELEASE_SWITCHINGS;
}

void bms_latch_step(struct bms_latch_watch *watch, const struct bms_module *module,
                    const struct bms_module_limits *limits, struct bms_board *board,
                    bool contacts_read, uint32_t now_ms) {
    if (board->interlock.config.id) /* a host judges these faults itself */
        return;
    uint32_t dt_ms = now_ms - watch->watched_ms;
    watch->watched_ms = now_ms;
    uint8_t latched = board->store.latched;
    if (is_released(watch, board->readings.inputs & BMS_IGNITION, now_ms))
        latched = 0;
    uint8_t closed = contacts_read ? board->readings.feedback & BMS_OUT_RELAYS : 0;
    if (bms_side_update(&watch->weld, closed & ~board->interlock.outputs.relays, dt_ms, WELD_MS))
        latched |= BMS_WELD;
    latched = count_trips(watch, latched, is_overcurrent(module, limits, board), dt_ms);
    bms_store_latch(&board->store, latched);
}
