// Edit these, or give them to make: make flash SKETCH=CapacitorModule BOARD_ID=m2 BACKUP_CELLS=0
#pragma once

// Up to 8 characters. The daemon's board.id must match, if it is set.
#ifndef BOARD_ID
#define BOARD_ID "module"
#endif

// 1 for 16 cells in series (48 V), 2 for two branches of 8 (24 V).
#ifndef PARALLEL
#define PARALLEL 1
#endif

// 1: relay 1 is the one contactor for charger and load, and relay 3 its precharge. 0: one for each.
#ifndef MAIN_CONTACTOR
#define MAIN_CONTACTOR 0
#endif

// Lead-acid cells in the backup; 0 for none.
#ifndef BACKUP_CELLS
#define BACKUP_CELLS (MAIN_CONTACTOR ? 0 : 24)
#endif

// Relays with an auxiliary contact, from relay 1 up: 0 to 4.
#ifndef CONTACTS
#define CONTACTS (MAIN_CONTACTOR ? 1 : 4)
#endif

// More current than this, either way, is a fault.
#ifndef MAX_CURRENT_A
#define MAX_CURRENT_A 80
#endif

// 1: the board switches relays and balancing by itself until a host speaks. 0: it only reports.
#ifndef STANDALONE
#define STANDALONE 1
#endif

// With no host, the backup takes the load below the first of these, for each capacitor cell, and
// hands it back above the second, no sooner than DWELL_S after the last change.
#ifndef BACKUP_BELOW_MV
#define BACKUP_BELOW_MV 2400
#endif

#ifndef BACKUP_RETURN_MV
#define BACKUP_RETURN_MV 3000
#endif

#ifndef DWELL_S
#define DWELL_S 30
#endif
