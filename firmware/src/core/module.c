#include "module.h"

#define DELAY_MS 1000
#define CHAIN_DELAY_MS 20 /* longer than a spike from a contactor */

static bool has_bad_group(const uint16_t *groups, uint8_t count, uint16_t most_spread) {
    uint16_t lowest = BMS_MISSING_16, highest = 0;
    for (uint8_t i = 0; i < count; i++) {
        if (groups[i] < lowest)
            lowest = groups[i];
        if (groups[i] > highest)
            highest = groups[i];
    }
    return highest == BMS_MISSING_16 || highest - lowest > most_spread;
}

/* A missing current or temperature lies outside any window. */
static bool has_other_fault(const struct bms_module_limits *limits,
                            const struct bms_readings *readings, uint8_t groups, uint8_t relays) {
    uint8_t welded = readings->feedback & BMS_OUT_RELAYS & (uint8_t)~relays;
    return welded || has_bad_group(readings->groups, groups, limits->group_spread) ||
           readings->current < -limits->current || readings->current > limits->current ||
           readings->temperatures[0] < limits->hottest ||
           readings->temperatures[0] > limits->coldest;
}

void bms_module_judge(struct bms_module *module, const struct bms_module_limits *limits,
                      const struct bms_readings *readings, const struct bms_board *board,
                      uint32_t now_ms) {
    uint8_t groups = board->hello.layout.groups, relays = board->interlock.outputs.relays;
    uint32_t dt_ms = now_ms - module->judged_ms;
    module->judged_ms = now_ms;
    bool missing = readings->pack == BMS_MISSING_32;
    if (missing && !module->started)
        return;
    /* The first reading decides at once, so a bad module is never called good for the delay. */
    uint16_t delay_ms = module->started ? DELAY_MS : 0;
    module->started = true;

    int32_t top = module->overcharge.active ? limits->overcharge_release : limits->overcharge;
    int32_t bottom =
        module->over_discharge.active ? limits->over_discharge_release : limits->over_discharge;
    bool other = missing || has_other_fault(limits, readings, groups, relays);
    module->own = 0;
    if (!bms_side_update(&module->overcharge, missing || readings->pack > top, dt_ms, delay_ms))
        module->own |= BMS_NO_OVERCHARGE;
    if (!bms_side_update(&module->over_discharge, readings->pack < bottom, dt_ms, delay_ms))
        module->own |= BMS_NO_OVER_DISCHARGE;
    if (!bms_side_update(&module->other_fault, other, dt_ms, delay_ms) &&
        !(board->store.latched & BMS_OWN_LATCHES))
        module->own |= BMS_NO_OTHER_FAULT;
}

uint8_t bms_module_pass_on(struct bms_module *module, uint8_t heard, uint32_t now_ms) {
    uint32_t dt_ms = now_ms - module->heard_ms;
    module->heard_ms = now_ms;
    uint16_t delay_ms = module->started ? CHAIN_DELAY_MS : 0;
    module->upstream = 0;
    for (uint8_t wire = 0; wire < 3; wire++) {
        uint8_t bit = (uint8_t)(BMS_NO_OVERCHARGE << wire);
        if (!bms_side_update(&module->heard[wire], !(heard & bit), dt_ms, delay_ms))
            module->upstream |= bit;
    }
    return module->own & module->upstream;
}
