// The board side of bms-daemon for the ATmega328P. docs/firmware.md is the manual.
#pragma once

#include "avr/chip.h"

#include "avr/adc.h"
#include "avr/board.h"
#include "avr/relays.h"
#include "chips/ina226.h"
#include "chips/ltc681x.h"
#include "chips/mcp23008.h"
