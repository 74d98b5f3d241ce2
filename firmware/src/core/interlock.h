/* Stands between the host's commands and the outputs: "Rules for a board" in docs/protocol.md. */
#ifndef BMS_INTERLOCK_H
#define BMS_INTERLOCK_H

#include "side.h"
#include "wire.h"

enum bms_phase {
    BMS_PHASE_OFF,  /* no command since reset */
    BMS_PHASE_LIVE, /* a command is in force */
    BMS_PHASE_HOLD, /* its deadline has passed */
    BMS_PHASE_ENDED /* and so has the hold */
};

/* All zeros is a board just reset. */
struct bms_interlock {
    struct bms_config config;   /* its id is 0 until the host has sent one */
    struct bms_outputs outputs; /* the last command, less all that was withheld or dropped */
    bool has_limits;
    enum bms_phase phase;
    uint32_t phase_ends_ms, measured_ms;
    struct bms_side sides[2 * BMS_LIMIT_ROWS];
    struct bms_side forbidden_charge; /* flows through a switch that the load needs too */
    uint8_t absent_inputs; /* the ignition, and those permissions that the daisy chain denies */
    uint8_t disarmed_relays;
    uint16_t unreported_faults;
};

/* Starts judging readings by stored limits. Commands still need a CONFIG. */
void bms_interlock_restore(struct bms_interlock *lock, const struct bms_limits *limits);

enum bms_result bms_interlock_configure(struct bms_interlock *lock,
                                        const struct bms_config *config);
enum bms_result bms_interlock_command(struct bms_interlock *lock, const struct bms_command *command,
                                      uint32_t now_ms);

/* Stands in for a command, until the first CONFIG since reset. Renew it several times a second. */
void bms_interlock_act_alone(struct bms_interlock *lock, const struct bms_outputs *outputs,
                             uint32_t now_ms);

/* Enforces the deadline and the end of a hold. */
void bms_interlock_tick(struct bms_interlock *lock, uint32_t now_ms);

/* Enforces the hard limits on one set of readings. */
void bms_interlock_measure(struct bms_interlock *lock, const struct bms_layout *layout,
                           const struct bms_readings *readings, uint32_t now_ms);

uint8_t bms_interlock_output_mask(const struct bms_interlock *lock);

/* The fault bits for the next sample. A brief fault is kept until it has been reported once. */
uint16_t bms_interlock_report_faults(struct bms_interlock *lock);

#endif
