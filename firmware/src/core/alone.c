#include "alone.h"

#define DELAY_MS 300
#define BREAK_MS 200   /* from seeing one store's relay open to closing the other's */
#define RETRY_MS 30000 /* after a fault or a hard limit has opened a relay */

static void count_down(uint16_t *left_ms, uint32_t dt_ms) {
    *left_ms = *left_ms > dt_ms ? (uint16_t)(*left_ms - dt_ms) : 0;
}

static void rest(uint16_t *left_ms, uint16_t least_ms) {
    if (*left_ms < least_ms)
        *left_ms = least_ms;
}

static void choose(struct bms_changeover *path, bool on_backup, bool at_once, uint16_t dwell_ms) {
    if (on_backup != path->on_backup && (at_once || path->dwell_ms == 0)) {
        path->on_backup = on_backup;
        path->dwell_ms = dwell_ms;
    }
}

static void watch_levels(struct bms_alone *alone, const struct bms_alone_levels *levels,
                         const struct bms_readings *readings, uint32_t dt_ms) {
    int32_t pack = readings->pack, backup = readings->backup;
    int32_t low = alone->low.active ? levels->recovered : levels->low;
    int32_t full = alone->full.active ? levels->recharge : levels->full;
    int32_t empty = alone->backup_empty.active ? levels->backup_recovered : levels->backup_empty;
    bool broken = backup < levels->backup_least || backup > levels->backup_most;
    bms_side_update(&alone->low, pack < low, dt_ms, DELAY_MS);
    bms_side_update(&alone->full, pack > full, dt_ms, DELAY_MS);
    bms_side_update(&alone->backup_empty, backup < empty, dt_ms, DELAY_MS);
    bms_side_update(&alone->backup_broken, broken, dt_ms, DELAY_MS);
}

/* A store that the host has latched off hands over to the other, as one at its limit does. */
static uint8_t permissions(const struct bms_board *board) {
    uint8_t code = board->readings.inputs;
    if (board->store.latched & BMS_CHARGE)
        code &= (uint8_t)~BMS_NO_OVERCHARGE;
    if (board->store.latched & BMS_DISCHARGE)
        code &= (uint8_t)~BMS_NO_OVER_DISCHARGE;
    return code;
}

static uint8_t wanted_relays(struct bms_alone *alone, uint8_t code, uint16_t dwell_ms) {
    bool no_backup = alone->backup_empty.active || alone->backup_broken.active;
    bool spent = alone->low.active || !(code & BMS_NO_OVER_DISCHARGE);
    bool full = alone->full.active || !(code & BMS_NO_OVERCHARGE);
    choose(&alone->load, spent && !no_backup, no_backup, dwell_ms);
    /* The board cannot turn a charger down, so a full capacitor never waits for the dwell. */
    choose(&alone->charger, full, full, dwell_ms);
    uint8_t relays = alone->load.on_backup ? BMS_BACKUP : BMS_DISCHARGE;
    relays |= alone->charger.on_backup ? BMS_BACKUP_CHARGE : BMS_CHARGE;
    if (alone->backup_broken.active)
        relays &= (uint8_t)~BMS_BACKUP_CHARGE;
    if (!(code & BMS_NO_OVER_DISCHARGE))
        relays &= (uint8_t)~BMS_DISCHARGE;
    return relays;
}

/* Limits left by a host show its roles. If they differ, relay 3 may be a precharge relay. */
static bool is_wired_otherwise(const struct bms_interlock *lock) {
    const struct bms_limit *pack = &lock->config.limits.row[BMS_LIMIT_PACK];
    return lock->has_limits && ((pack->blocks_above & BMS_OUT_RELAYS) != BMS_CHARGE ||
                                (pack->blocks_below & BMS_OUT_RELAYS) != BMS_DISCHARGE);
}

void bms_alone_step(struct bms_alone *alone, const struct bms_alone_levels *levels,
                    struct bms_board *board, uint32_t now_ms) {
    const struct bms_readings *readings = &board->readings;
    const struct bms_interlock *lock = &board->interlock;
    uint32_t dt_ms = now_ms - alone->stepped_ms;
    alone->stepped_ms = now_ms;
    count_down(&alone->load.dwell_ms, dt_ms);
    count_down(&alone->charger.dwell_ms, dt_ms);
    /* A chain that is still starting is no reason to change over and dwell there. */
    bool usable = readings->inputs & BMS_NO_OTHER_FAULT && !is_wired_otherwise(lock);
    watch_levels(alone, levels, readings, dt_ms);
    uint8_t wanted = usable ? wanted_relays(alone, permissions(board), levels->dwell_ms) : 0;
    wanted &= (uint8_t)~board->store.latched;

    uint8_t driven = lock->outputs.relays, live = driven | readings->feedback;
    uint8_t relays = 0;
    for (uint8_t relay = 0; relay < 4; relay++) {
        uint8_t own = (uint8_t)(1 << relay), other_stores = (uint8_t)(8 >> relay);
        uint16_t *rest_ms = &alone->rest_ms[relay];
        count_down(rest_ms, dt_ms);
        if (!alone->started)
            rest(rest_ms, BMS_ALONE_START_MS);
        if (live & other_stores && !(driven & own))
            rest(rest_ms, BREAK_MS);
        if (alone->asked & own & ~driven)
            rest(rest_ms, RETRY_MS);
        if (*rest_ms == 0)
            relays |= wanted & own;
    }
    alone->started = true;
    alone->asked = relays;
    bms_alone_drive(levels, board, relays, now_ms);
}

void bms_alone_drive(const struct bms_alone_levels *levels, struct bms_board *board, uint8_t relays,
                     uint32_t now_ms) {
    const struct bms_readings *readings = &board->readings;
    static const struct bms_outputs all_off; /* copied, so that a port needs no memset */
    struct bms_outputs outputs = all_off;
    outputs.relays = relays;
    outputs.balancing =
        readings->inputs & BMS_NO_OVER_DISCHARGE && readings->pack >= levels->balance_from;
    bms_interlock_act_alone(&board->interlock, &outputs, now_ms);
}
