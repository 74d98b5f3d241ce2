/* All that the core needs from a chip. None of these may wait for more than a few milliseconds. */
#ifndef BMS_PORT_H
#define BMS_PORT_H

#include <stdbool.h>
#include <stdint.h>

/* Takes the next byte from the host, if there is one. Must buffer at least 120. */
bool bms_port_receive(uint8_t *byte);

/* Sends one frame. If the line is backed up, drop it whole. */
void bms_port_send(const uint8_t *bytes, uint8_t length);

/* Addresses 0 to 65. The core reads and writes only while the storage is ready.
 * A write just starts the job. */
bool bms_port_storage_ready(void);
uint8_t bms_port_storage_read(uint8_t address);
void bms_port_storage_write(uint8_t address, uint8_t value);

#endif
