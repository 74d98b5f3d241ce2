// The module's limits, turned into raw counts by the compiler.
#pragma once

#include "settings.h"

static_assert(PARALLEL == 1 || PARALLEL == 2, "PARALLEL must be 1 or 2");
static_assert(BACKUP_CELLS >= 0 && BACKUP_CELLS <= 36, "BACKUP_CELLS must be 0 to 36");
static_assert(CONTACTS >= 0 && CONTACTS <= 4, "CONTACTS must be 0 to 4");
static_assert(MAX_CURRENT_A >= 1 && MAX_CURRENT_A <= 320, "MAX_CURRENT_A must be 1 to 320");
static_assert(STANDALONE == 0 || STANDALONE == 1, "STANDALONE must be 0 or 1");
static_assert(MAIN_CONTACTOR == 0 || MAIN_CONTACTOR == 1, "MAIN_CONTACTOR must be 0 or 1");
static_assert(!MAIN_CONTACTOR || !BACKUP_CELLS, "MAIN_CONTACTOR=1 leaves no relay for a backup");
static_assert(BACKUP_BELOW_MV > 2200 && BACKUP_BELOW_MV < BACKUP_RETURN_MV &&
                  BACKUP_RETURN_MV < 3600,
              "BACKUP_BELOW_MV and BACKUP_RETURN_MV must rise in that order from 2200 to 3600");
static_assert(DWELL_S >= 1 && DWELL_S <= 60, "DWELL_S must be 1 to 60");

// The INA226's 1.25 mV, behind 47 kΩ over 22 kΩ and its own 830 kΩ; its 2.5 µV across 0.25 mΩ.
constexpr double MV_PER_COUNT = 3.9913;
constexpr int32_t COUNTS_PER_A = 100;

constexpr int32_t counts(int cells, int cell_mv) {
    return double(cells) * cell_mv / MV_PER_COUNT + 0.5;
}

constexpr int32_t total(int cell_mv) {
    return counts(16 / PARALLEL, cell_mv);
}

// A 10 kΩ thermistor with B = 3950 K, under 10 kΩ.
constexpr uint16_t thermistor(double celsius) {
    return 65536 / (1 + __builtin_exp(3950 * (1 / 298.15 - 1 / (celsius + 273.15))));
}

constexpr bms_module_limits LIMITS = {
    .overcharge = total(3800),
    .overcharge_release = total(3700),
    .over_discharge = total(2200),
    .over_discharge_release = total(2400),
    .current = MAX_CURRENT_A * COUNTS_PER_A,
    .group_spread = counts(1, 700),
    .hottest = thermistor(80),
    .coldest = thermistor(-15),
};

// The daemon's own defaults, so that it finds things as it would have set them.
constexpr bms_alone_levels LEVELS = {
    .low = total(BACKUP_BELOW_MV),
    .recovered = total(BACKUP_RETURN_MV),
    .full = total(3720),
    .recharge = total(3600),
    .balance_from = total(3000),
    .backup_empty = counts(BACKUP_CELLS, 1750),
    .backup_recovered = counts(BACKUP_CELLS, 2000),
    .backup_least = counts(BACKUP_CELLS, 1000),
    .backup_most = counts(BACKUP_CELLS, 2600),
    .idle_current = COUNTS_PER_A / 10,
    .dwell_ms = 1000u * DWELL_S,
};
