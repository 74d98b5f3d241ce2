/* Messages to bytes and back. Each encoder returns the end of what it wrote. */
#ifndef BMS_CODEC_H
#define BMS_CODEC_H

#include "wire.h"

#define BMS_HEADER_BYTES 2 /* version and kind */
#define BMS_LIMIT_BYTES 12
#define BMS_LIMITS_BYTES (BMS_LIMIT_BYTES * BMS_LIMIT_ROWS)
#define BMS_HELLO_BYTES 18
#define BMS_ACK_BYTES 5
/* The fixed fields, every reading, and every optional block. */
#define BMS_MAX_SAMPLE_BYTES (18 + 2 * (BMS_MAX_CELLS + BMS_MAX_GROUPS + BMS_MAX_TEMPERATURES) + 37)

uint8_t *bms_encode_hello(uint8_t *body, const struct bms_hello *hello);
uint8_t *bms_encode_ack(uint8_t *body, uint8_t kind, uint8_t tag, enum bms_result result);
uint8_t *bms_encode_sample(uint8_t *body, const struct bms_status *status,
                           const struct bms_layout *layout, const struct bms_readings *readings);

/* These return false if the body is too short. */
bool bms_decode_config(const uint8_t *body, uint8_t length, struct bms_config *config);
bool bms_decode_command(const uint8_t *body, uint8_t length, struct bms_command *command);

void bms_encode_limits(uint8_t *bytes, const struct bms_limits *limits);
void bms_decode_limits(const uint8_t *bytes, struct bms_limits *limits);

#endif
