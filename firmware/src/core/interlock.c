#include "interlock.h"

#define MIN_PERIOD_MS 100
#define MAX_PERIOD_MS 10000
#define MAX_DEADLINE_MS 60000L
#define ALONE_DEADLINE_MS 1000
#define HOLDABLE (BMS_OUT_RELAYS | BMS_OUT_DISCHARGE_LIMIT)

/* The sides of a limit that readings are beyond. A missing reading is beyond both. */
enum {
    BELOW = 1,
    ABOVE = 2
};

static int32_t ms_until(uint32_t then_ms, uint32_t now_ms) {
    return (int32_t)(then_ms - now_ms);
}

static uint8_t judge(const struct bms_limit *limit, int32_t value) {
    if (value == BMS_MISSING_32)
        return BELOW | ABOVE;
    if (value < limit->low)
        return BELOW;
    return value > limit->high ? ABOVE : 0;
}

static uint8_t judge_each(const struct bms_limit *limit, const uint16_t *values, uint8_t count) {
    uint8_t beyond = 0;
    for (uint8_t i = 0; i < count; i++)
        beyond |= judge(limit, values[i] == BMS_MISSING_16 ? BMS_MISSING_32 : (int32_t)values[i]);
    return beyond;
}

static uint8_t judge_row(uint8_t row, const struct bms_limit *limit,
                         const struct bms_layout *layout, const struct bms_readings *readings) {
    switch (row) {
    case BMS_LIMIT_CELL:
        return judge_each(limit, readings->cells, layout->cells);
    case BMS_LIMIT_PACK:
        return layout->channels & BMS_HAS_PACK ? judge(limit, readings->pack) : 0;
    case BMS_LIMIT_CURRENT:
        return layout->channels & BMS_HAS_CURRENT ? judge(limit, readings->current) : 0;
    default:
        return judge_each(limit, readings->temperatures, layout->temperatures);
    }
}

static uint16_t active_sides(const struct bms_interlock *lock) {
    uint16_t bits = 0;
    for (uint8_t side = 0; side < 2 * BMS_LIMIT_ROWS; side++)
        if (lock->sides[side].active)
            bits |= (uint16_t)(1u << side);
    return bits;
}

static uint8_t blocked_by(const struct bms_interlock *lock, uint8_t row) {
    const struct bms_limit *limit = &lock->config.limits.row[row];
    return (uint8_t)((lock->sides[2 * row].active ? limit->blocks_below : 0) |
                     (lock->sides[2 * row + 1].active ? limit->blocks_above : 0));
}

static uint8_t blocked_outputs(const struct bms_interlock *lock) {
    const struct bms_limit *one_port = &lock->config.one_port;
    uint8_t mask = blocked_by(lock, BMS_LIMIT_CHARGE_TEMPERATURE);
    if (!lock->forbidden_charge.active)
        mask &= (uint8_t)~(one_port->blocks_below | one_port->blocks_above);
    for (uint8_t row = 0; row < BMS_LIMIT_ROWS; row++)
        if (row != BMS_LIMIT_CHARGE_TEMPERATURE)
            mask |= blocked_by(lock, row);
    if (lock->absent_inputs & BMS_IGNITION)
        mask |= BMS_OUT_BALANCING;
    if (lock->absent_inputs & BMS_NO_OVERCHARGE)
        mask |= lock->config.limits.row[BMS_LIMIT_PACK].blocks_above;
    if (lock->absent_inputs & BMS_NO_OVER_DISCHARGE)
        mask |= lock->config.limits.row[BMS_LIMIT_PACK].blocks_below;
    return lock->absent_inputs & BMS_NO_OTHER_FAULT ? (uint8_t)BMS_OUT_ALL : mask;
}

static void drop(struct bms_interlock *lock, uint8_t mask) {
    struct bms_outputs *outputs = &lock->outputs;
    lock->disarmed_relays |= outputs->relays & mask;
    outputs->relays &= (uint8_t)~mask;
    if (mask & BMS_OUT_BALANCING)
        outputs->balancing = 0;
    if (mask & BMS_OUT_EXCITATION)
        outputs->excitation_mhz = 0;
    if (mask & BMS_OUT_CHARGE_LIMIT)
        outputs->charge_limit_ma = 0;
    if (mask & BMS_OUT_DISCHARGE_LIMIT)
        outputs->discharge_limit_ma = 0;
}

static bool is_valid(const struct bms_config *config) {
    for (uint8_t row = 0; row < BMS_LIMIT_ROWS; row++)
        if (config->limits.row[row].low > config->limits.row[row].high)
            return false;
    return config->id != 0 && config->period_ms >= MIN_PERIOD_MS &&
           config->period_ms <= MAX_PERIOD_MS && !(config->hold_outputs & ~HOLDABLE);
}

static enum bms_result apply(struct bms_interlock *lock, const struct bms_outputs *outputs,
                             uint32_t deadline_ms) {
    lock->outputs = *outputs;
    lock->phase = BMS_PHASE_LIVE;
    lock->phase_ends_ms = deadline_ms;
    lock->disarmed_relays &= outputs->relays;
    uint8_t asked = bms_interlock_output_mask(lock);
    drop(lock, blocked_outputs(lock) | lock->disarmed_relays);
    return bms_interlock_output_mask(lock) == asked ? BMS_APPLIED : BMS_WITHHELD;
}

void bms_interlock_restore(struct bms_interlock *lock, const struct bms_limits *limits) {
    lock->config.limits = *limits;
    lock->has_limits = true;
}

enum bms_result bms_interlock_configure(struct bms_interlock *lock,
                                        const struct bms_config *config) {
    if (!is_valid(config))
        return BMS_MALFORMED;
    lock->config = *config;
    lock->has_limits = true;
    drop(lock, blocked_outputs(lock));
    return BMS_APPLIED;
}

enum bms_result bms_interlock_command(struct bms_interlock *lock, const struct bms_command *command,
                                      uint32_t now_ms) {
    bms_interlock_tick(lock, now_ms);
    if (command->outputs.relays & ~BMS_OUT_RELAYS)
        return BMS_MALFORMED;
    if (lock->config.id == 0 || command->config_id != lock->config.id)
        return BMS_WRONG_CONFIG;
    int32_t ahead_ms = ms_until(command->deadline_ms, now_ms);
    if (ahead_ms <= 0 || ahead_ms > MAX_DEADLINE_MS)
        return BMS_BAD_DEADLINE;
    return apply(lock, &command->outputs, command->deadline_ms);
}

void bms_interlock_act_alone(struct bms_interlock *lock, const struct bms_outputs *outputs,
                             uint32_t now_ms) {
    if (lock->config.id == 0)
        apply(lock, outputs, now_ms + ALONE_DEADLINE_MS);
}

void bms_interlock_tick(struct bms_interlock *lock, uint32_t now_ms) {
    if (lock->phase == BMS_PHASE_LIVE && ms_until(lock->phase_ends_ms, now_ms) <= 0) {
        lock->phase = BMS_PHASE_HOLD;
        lock->phase_ends_ms += (uint32_t)lock->config.hold_s * 1000u;
        lock->unreported_faults |= BMS_FAULT_DEADLINE;
        drop(lock, (uint8_t)~lock->config.hold_outputs);
    }
    if (lock->phase == BMS_PHASE_HOLD && ms_until(lock->phase_ends_ms, now_ms) <= 0) {
        lock->phase = BMS_PHASE_ENDED;
        drop(lock, BMS_OUT_ALL);
    }
}

void bms_interlock_measure(struct bms_interlock *lock, const struct bms_layout *layout,
                           const struct bms_readings *readings, uint32_t now_ms) {
    uint32_t dt_ms = now_ms - lock->measured_ms;
    lock->measured_ms = now_ms;
    if (layout->channels & BMS_HAS_INPUTS)
        lock->absent_inputs = (uint8_t)~readings->inputs;
    for (uint8_t row = 0; lock->has_limits && row < BMS_LIMIT_ROWS; row++) {
        const struct bms_limit *limit = &lock->config.limits.row[row];
        uint8_t beyond = judge_row(row, limit, layout, readings);
        bms_side_update(&lock->sides[2 * row], beyond & BELOW, dt_ms, limit->delay_ms);
        bms_side_update(&lock->sides[2 * row + 1], beyond & ABOVE, dt_ms, limit->delay_ms);
    }
    const struct bms_limit *one_port = &lock->config.one_port;
    /* A board in series that has no current sensor leaves this to the one that has. */
    bool flows = blocked_by(lock, BMS_LIMIT_CHARGE_TEMPERATURE) &&
                 judge_row(BMS_LIMIT_CURRENT, one_port, layout, readings);
    bms_side_update(&lock->forbidden_charge, flows, dt_ms, one_port->delay_ms);
    lock->unreported_faults |= active_sides(lock);
    drop(lock, blocked_outputs(lock));
}

uint8_t bms_interlock_output_mask(const struct bms_interlock *lock) {
    const struct bms_outputs *outputs = &lock->outputs;
    uint8_t mask = outputs->relays;
    if (outputs->balancing)
        mask |= BMS_OUT_BALANCING;
    if (outputs->excitation_mhz)
        mask |= BMS_OUT_EXCITATION;
    if (outputs->charge_limit_ma)
        mask |= BMS_OUT_CHARGE_LIMIT;
    if (outputs->discharge_limit_ma)
        mask |= BMS_OUT_DISCHARGE_LIMIT;
    return mask;
}

uint16_t bms_interlock_report_faults(struct bms_interlock *lock) {
    uint16_t faults = lock->unreported_faults | active_sides(lock);
    lock->unreported_faults = 0;
    if (lock->phase == BMS_PHASE_HOLD || lock->phase == BMS_PHASE_ENDED)
        faults |= BMS_FAULT_DEADLINE;
    if (lock->phase == BMS_PHASE_HOLD && bms_interlock_output_mask(lock))
        faults |= BMS_FAULT_HOLDING;
    return faults;
}
