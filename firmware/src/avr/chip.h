// Stops a build for a chip that this port would not run on. A Mega 2560 would get no serial
// interrupts, and restart at its first byte; at 8 MHz the serial rate would be 3.5 % off.
#pragma once

#if !defined(__AVR_ATmega328P__) && !defined(__AVR_ATmega328__)
#error "BmsBoard runs only on an ATmega328P: choose the board Arduino Uno or Arduino Nano"
#elif F_CPU != 16000000L
#error "BmsBoard needs a 16 MHz clock: choose the board Arduino Uno or Arduino Nano"
#endif
