/* What a capacitor module does with its relays and balancing while it has no host. */
#ifndef BMS_ALONE_H
#define BMS_ALONE_H

#include "board.h"

#define BMS_ALONE_START_MS 3000 /* time for a host that is there to speak first */

/* With no host to give roles, they are these. */
enum bms_role {
    BMS_CHARGE = 0x01,
    BMS_DISCHARGE = 0x02,
    BMS_BACKUP = 0x04,
    BMS_BACKUP_CHARGE = 0x08
};

/* In the board's raw counts. */
struct bms_alone_levels {
    int32_t low, recovered; /* the load goes to the backup, and comes back */
    int32_t full, recharge; /* the charger goes to the backup, and comes back */
    int32_t balance_from;
    int32_t backup_empty, backup_recovered;
    int32_t backup_least, backup_most; /* outside these it is broken, or not there */
    int32_t idle_current;              /* less, either way, counts as none */
    uint16_t dwell_ms;
};

struct bms_changeover {
    bool on_backup;
    uint16_t dwell_ms; /* left */
};

/* All zeros is a board just reset. */
struct bms_alone {
    struct bms_side low, full, backup_empty, backup_broken;
    struct bms_changeover load, charger;
    uint16_t rest_ms[4]; /* left before each relay may close */
    uint32_t stepped_ms;
    uint8_t asked;
    bool started;
};

/* Call after each measurement. The interlock ignores it once a host has sent a CONFIG. */
void bms_alone_step(struct bms_alone *alone, const struct bms_alone_levels *levels,
                    struct bms_board *board, uint32_t now_ms);

/* Asks the interlock for these relays, and for balancing if there is charge to spare. */
void bms_alone_drive(const struct bms_alone_levels *levels, struct bms_board *board, uint8_t relays,
                     uint32_t now_ms);

#endif
