# make                  every sketch, as build/NAME.hex
# make flash SKETCH=CellMonitor PORT=/dev/ttyACM0
# make sim SKETCH=CellMonitor     the sketch in a simulated chip, driven by bmsd run
# make h8               the core, for the H8/300H
# make h8-test          its tests, on a simulated H8/300H
# make h8-sim           an emulated pack behind that H8, driven by bmsd run
# Any name in a sketch's settings.h can be given too, as in: make CELLS=8 BOARD_ID=shed

SKETCHES := $(notdir $(wildcard examples/*))
BUILD ?= build
PORT ?= /dev/ttyACM0
ARDUINO_HARDWARE ?= /usr/share/arduino/hardware /usr/share/arduino-builder
GDB_SOURCE ?= /usr/src/gdb.tar.xz

# Three quarters of the ATmega328P: of the 30,720 bytes beside a Nano's bootloader, and of 2,048
# bytes of RAM, less room for the stack. A test measures the stack.
MAX_FLASH_BYTES := 23040
MAX_STATIC_RAM_BYTES := 1150

CORE := $(wildcard src/core/*.c)
CORE_HEADERS := $(wildcard src/core/*.h)
WARNINGS := -std=c99 -pedantic -Wall -Wextra -Wshadow -Werror
SETTINGS := $(shell sed -n 's/^\#ifndef //p' examples/*/settings.h | sort -u)
ON_COMMAND_LINE := $(foreach name,$(.VARIABLES),$(if $(findstring command,$(origin $(name))),$(name)))
GIVEN := $(filter $(SETTINGS),$(ON_COMMAND_LINE))
value_of = $(if $(filter BOARD_ID,$1),"$($1)",$($1))

# A misspelt setting would otherwise build the default without a word.
KNOWN := $(SETTINGS) SKETCH PORT ARGS BUILD ARDUINO_HARDWARE CC PYTHON PYTEST GDB_SOURCE \
  MAX_FLASH_BYTES
$(foreach name,$(filter-out $(KNOWN),$(ON_COMMAND_LINE)),$(error $(name) is not a setting; \
  the sketches have $(SETTINGS)))

.PHONY: all flash sim h8 h8-test h8-sim test-tools clean FORCE
.DELETE_ON_ERROR:

all: $(SKETCHES:%=$(BUILD)/%.hex)

ifneq ($(filter flash sim,$(MAKECMDGOALS)),)
ifeq ($(filter $(SKETCH),$(SKETCHES)),)
$(error say which sketch: $(SKETCHES:%=SKETCH=%))
endif
endif

flash: $(BUILD)/$(SKETCH).hex
	avrdude -p atmega328p -c arduino -b 115200 -P $(PORT) -D -U flash:w:$<:i

sim:
	$(MAKE) -C .. install
	cd .. && .venv/bin/python -m firmware.sim $(SKETCH) $(ARGS)

clean:
	rm -rf $(BUILD)

# Rewritten only when a setting changes. Debian's Arduino core needs DECIMAL_DIG.
$(BUILD)/given.h: FORCE
	@mkdir -p $(@D)
	@printf '%s\n' '#define DECIMAL_DIG __DECIMAL_DIG__' \
	  $(foreach name,$(GIVEN),'#define $(name) $(call value_of,$(name))') > $@.new
	@cmp -s $@.new $@ && rm $@.new || mv $@.new $@

$(BUILD)/%.hex: $(BUILD)/given.h $(wildcard src/*.h src/*/* examples/*/*) Makefile
	@rm -rf $(BUILD)/$* $@ && mkdir -p $(BUILD)/$*/libraries/BmsBoard $(BUILD)/$*/objects
	@ln -s $(CURDIR)/src $(CURDIR)/library.properties $(BUILD)/$*/libraries/BmsBoard
	@arduino-builder -compile -quiet -warnings all -fqbn arduino:avr:uno \
	  $(ARDUINO_HARDWARE:%=-hardware %) -tools /usr/bin -libraries $(BUILD)/$*/libraries \
	  -prefs='compiler.cpp.extra_flags=-Wno-unused-parameter -include $(abspath $<)' \
	  -build-path $(abspath $(BUILD)/$*/objects) examples/$*/$*.ino
	@avr-size $(BUILD)/$*/objects/$*.ino.elf | awk 'NR == 2 { \
	  printf "$*: flash %d of $(MAX_FLASH_BYTES) bytes allowed, ", $$1 + $$2; \
	  printf "static RAM %d of $(MAX_STATIC_RAM_BYTES)\n", $$2 + $$3; \
	  exit ($$1 + $$2 > $(MAX_FLASH_BYTES) || $$2 + $$3 > $(MAX_STATIC_RAM_BYTES)) }'
	@cp $(BUILD)/$*/objects/$*.ino.hex $@

H8_CORE := $(CORE:src/core/%.c=$(BUILD)/h8/%.o)
H8_CC := h8300-hms-gcc -mh -mn -Os -ffreestanding $(WARNINGS) -Ih8 -Isrc/core
vpath %.c src/core h8 sim

h8: $(H8_CORE)

h8-test: $(BUILD)/h8/simulator $(BUILD)/h8/core.bin $(if $(PYTEST),,test-tools)
	@cd .. && CORE_COMMAND='$(abspath $(wordlist 1,2,$^))' bash -o pipefail -c \
	  "$(or $(PYTEST),.venv/bin/pytest) -q tests/firmware/core $(ARGS) | sed '$$ s/ in [0-9].*//'"

h8-sim:
	$(MAKE) -C .. install
	cd .. && .venv/bin/python -m firmware.sim H8 $(ARGS)

test-tools:
	@$(MAKE) --silent --no-print-directory -C .. .venv/test.stamp

$(BUILD)/h8/%.o: %.c $(CORE_HEADERS) h8/stdint.h
	@mkdir -p $(@D)
	@$(H8_CC) -c $< -o $@

$(BUILD)/h8/start.o: h8/simulator/start.s
	@mkdir -p $(@D)
	@h8300-hms-as $< -o $@

$(BUILD)/h8/core.bin: h8/simulator/memory.ld $(addprefix $(BUILD)/h8/,start.o runtime.o pipe_port.o) \
  $(H8_CORE)
	@h8300-hms-ld -m h8300hn -T $^ -o $(@:.bin=.coff)
	@h8300-hms-objcopy -O binary $(@:.bin=.coff) $@

# Only GDB's model of the CPU is built: compile.c up to its main loop, less GDB's own headers.
$(BUILD)/h8/simulator: h8/simulator/main.c $(wildcard $(GDB_SOURCE))
	@test -f $(GDB_SOURCE) || { echo "no $(GDB_SOURCE): install Debian's gdb-source" >&2; exit 1; }
	@rm -rf $@.source && mkdir -p $@.source
	@tar -xf $(GDB_SOURCE) -C $@.source --transform 's,.*/,,' \
	  gdb/sim/h8300/compile.c gdb/sim/h8300/sim-main.h gdb/include/opcode/h8300.h
	@cd $@.source && sed -i '/#include/d' sim-main.h && sed -z 's/\nvoid\nsim_engine_run.*//' \
	  compile.c | sed -e 's,opcode/h8300.h,h8300.h,; t' -e '/#include/d; /memset (code, 0/d' \
	  -e 's/ decode (sd, cpu, pc,/ decode_once (sd, cpu, pc,/' > cpu.c
	@$(CC) -O2 -w -I$@.source $< -o $@

$(BUILD)/shim.so: sim/shim.c
	@mkdir -p $(@D)
	$(CC) -O2 -shared -fPIC -Wall -Werror -isystem /usr/include/simavr $< -lsimavr -o $@

# The Uno's bootloader, for the simulator. Debian's own hex file of it overruns the flash.
$(BUILD)/optiboot.hex: $(firstword $(ARDUINO_HARDWARE))/arduino/avr/bootloaders/optiboot/optiboot.c
	@mkdir -p $(@D)
	avr-gcc -w -Os -mmcu=atmega328p -DF_CPU=16000000L -DBAUD_RATE=115200 -DLED_START_FLASHES=3 \
	  -nostartfiles -Wl,--section-start=.text=0x7c00 $< -o $(@:.hex=.elf)
	avr-objcopy -j .text -O ihex $(@:.hex=.elf) $@
