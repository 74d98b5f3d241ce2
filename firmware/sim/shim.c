/* An ATmega328P in simavr, for mcu.py to load.
 *
 * simavr 1.6 gives SPI, I2C and EEPROM writes the wrong durations, on which the firmware's
 * deadlines depend, so those are modelled here. So are the ADC's rounding, noise and held charge,
 * and an I2C chip that a reset leaves in mid-byte.
 */
#include <stdlib.h>
#include <string.h>

#include <avr_adc.h>
#include <avr_eeprom.h>
#include <avr_extint.h>
#include <avr_uart.h>
#include <sim_avr.h>

enum address {
    PINB = 0x23,
    DDRB,
    PORTB,
    PINC,
    DDRC,
    PORTC,
    PIND,
    DDRD,
    PORTD,
    EECR = 0x3F,
    SPCR = 0x4C,
    SPSR,
    SPDR,
    MCUSR = 0x54,
    ADMUX = 0x7C,
    TWBR = 0xB8,
    TWSR,
    TWDR = 0xBB,
    TWCR
};

enum bit {
    EEPE = 0x02,
    SPIF = 0x80,
    SPI2X = 0x01,
    REFS0 = 0x40,
    TWINT = 0x80,
    TWEA = 0x40,
    TWSTA = 0x20,
    TWSTO = 0x10,
    TWEN = 0x04,
    SDA = 0x10,
    SCL = 0x20
};

enum i2c_status {
    STARTED = 0x08,
    RESTARTED = 0x10,
    WRITE_ACKED = 0x18,
    WRITE_REFUSED = 0x20,
    SENT = 0x28,
    READ_ACKED = 0x40,
    READ_REFUSED = 0x48,
    RECEIVED = 0x50,
    RECEIVED_LAST = 0x58,
    IDLE = 0xF8
};

enum i2c_event {
    I2C_ADDRESS,
    I2C_WRITE,
    I2C_READ
};

#define CLOCK_HZ 16000000
#define EEPROM_WRITE_CYCLES (CLOCK_HZ / 10000 * 34)
#define TOP_CODE 1023
#define POWER_ON 1

/* Shared with mcu.py. Pin masks have bit n for the Arduino's pin Dn. */
struct wires {
    void (*pins_changed)(uint16_t high, uint16_t low);
    uint8_t (*spi)(uint8_t byte);
    uint8_t (*i2c)(uint8_t event, uint8_t byte);
    void (*uart_output)(uint8_t byte);
    int (*uart_input)(void);
    uint8_t *ram, *eeprom;
    uint64_t *cycle;
    double analog_v[8], aref_v, avcc_v, noise_codes;
    double carry_over[8]; /* the share of the ADC's last voltage that a loose pin keeps */
    uint32_t eeprom_writes;
    uint32_t grounded; /* A0 is D14 */
    uint8_t i2c_stuck;
    uint8_t sda_held_pulses; /* of SCL, until a chip lets go */
};

struct mcu {
    struct wires wires;
    avr_t *avr;
    avr_io_write_t simavr_eeprom_write;
    void *simavr_eeprom;
    uint64_t eeprom_busy_until;
    uint32_t pins;
    unsigned seed;
    double held_v;
    uint8_t spi_byte, uart_full, scl_low;
};

static avr_irq_t *irq_of(struct mcu *mcu, uint32_t module, int index) {
    return avr_io_getirq(mcu->avr, module, index);
}

static void on_write(struct mcu *mcu, enum address address, avr_io_write_t handler) {
    mcu->avr->io[AVR_DATA_TO_IO(address)].w.c = handler;
    mcu->avr->io[AVR_DATA_TO_IO(address)].w.param = mcu;
}

static void on_read(struct mcu *mcu, enum address address, avr_io_read_t handler) {
    mcu->avr->io[AVR_DATA_TO_IO(address)].r.c = handler;
    mcu->avr->io[AVR_DATA_TO_IO(address)].r.param = mcu;
}

/* An input reads high only through its pull-up, and only while nothing grounds it. */
static uint8_t read_pins(avr_t *avr, avr_io_addr_t address, void *param) {
    const struct wires *wires = &((struct mcu *)param)->wires;
    int first_pin = address == PIND ? 0 : address == PINB ? 8 : 14;
    uint8_t high = avr->data[address + PORTB - PINB];
    if (address == PINC) { /* the bus has pull-ups of its own */
        high |= (SDA | SCL) & ~avr->data[DDRC];
        high &= wires->i2c_stuck || wires->sda_held_pulses ? ~SDA : 0xFF;
    }
    return high & ~(wires->grounded >> first_pin);
}

/* The port has the pins only while the I2C unit is off. */
static void watch_scl(struct mcu *mcu) {
    const uint8_t *data = mcu->avr->data;
    uint8_t low = data[DDRC] & ~data[PORTC] & SCL && !(data[TWCR] & TWEN);
    if (low && !mcu->scl_low)
        mcu->wires.sda_held_pulses--;
    mcu->scl_low = low;
}

/* Polled, because simavr announces no pin change at a reset. */
static void watch_pins(struct mcu *mcu) {
    const uint8_t *data = mcu->avr->data;
    uint16_t driven = data[DDRD] | data[DDRB] << 8, level = data[PORTD] | data[PORTB] << 8;
    uint32_t pins = (uint32_t)driven << 16 | (level & driven);
    if (mcu->wires.sda_held_pulses)
        watch_scl(mcu);
    if (pins != mcu->pins) {
        mcu->pins = pins;
        mcu->wires.pins_changed(driven & level, driven & ~level);
    }
}

static avr_cycle_count_t finish_spi(avr_t *avr, avr_cycle_count_t when, void *param) {
    struct mcu *mcu = param;
    mcu->spi_byte = mcu->wires.spi(mcu->spi_byte);
    avr->data[SPSR] |= SPIF;
    return 0;
}

static void write_spi(avr_t *avr, avr_io_addr_t address, uint8_t value, void *param) {
    static const unsigned dividers[] = {4, 16, 64, 128};
    unsigned bit_cycles = dividers[avr->data[SPCR] & 3] >> (avr->data[SPSR] & SPI2X);
    ((struct mcu *)param)->spi_byte = value;
    avr->data[SPSR] &= ~SPIF;
    avr_cycle_timer_register(avr, 8 * bit_cycles, finish_spi, param);
}

static uint8_t read_spi(avr_t *avr, avr_io_addr_t address, void *param) {
    avr->data[SPSR] &= ~SPIF;
    return ((struct mcu *)param)->spi_byte;
}

static enum i2c_status transfer_i2c(struct mcu *mcu) {
    uint8_t *data = mcu->avr->data;
    if (data[TWCR] & TWSTA) /* simavr resets TWSR to 0, not to IDLE */
        return data[TWSR] == IDLE || !data[TWSR] ? STARTED : RESTARTED;
    switch (data[TWSR]) {
    case STARTED:
    case RESTARTED:
        if (mcu->wires.i2c(I2C_ADDRESS, data[TWDR]))
            return data[TWDR] & 1 ? READ_ACKED : WRITE_ACKED;
        return data[TWDR] & 1 ? READ_REFUSED : WRITE_REFUSED;
    case WRITE_ACKED:
    case SENT:
        mcu->wires.i2c(I2C_WRITE, data[TWDR]);
        return SENT;
    default:
        data[TWDR] = mcu->wires.i2c(I2C_READ, 0);
        return data[TWCR] & TWEA ? RECEIVED : RECEIVED_LAST;
    }
}

static avr_cycle_count_t finish_i2c(avr_t *avr, avr_cycle_count_t when, void *param) {
    struct mcu *mcu = param;
    avr->data[TWSR] = transfer_i2c(mcu);
    avr->data[TWCR] |= TWINT;
    return 0;
}

static void write_i2c_control(avr_t *avr, avr_io_addr_t address, uint8_t value, void *param) {
    struct mcu *mcu = param;
    avr->data[TWCR] = value & ~TWINT;
    if (!(value & TWEN))
        avr_cycle_timer_cancel(avr, finish_i2c, mcu);
    if (!(value & TWEN) || value & TWSTO)
        avr->data[TWSR] = IDLE;
    if (!(value & TWEN) || !(value & TWINT) || mcu->wires.i2c_stuck || mcu->wires.sda_held_pulses)
        return;
    unsigned bit_cycles = 16 + 2 * avr->data[TWBR];
    if (value & TWSTO)
        avr->data[TWCR] &= ~TWSTO;
    else
        avr_cycle_timer_register(avr, (value & TWSTA ? 1 : 9) * bit_cycles, finish_i2c, mcu);
}

static void write_plainly(avr_t *avr, avr_io_addr_t address, uint8_t value, void *param) {
    avr->data[address] = value;
}

static void write_eeprom_control(avr_t *avr, avr_io_addr_t address, uint8_t value, void *param) {
    struct mcu *mcu = param;
    if (value & EEPE) {
        mcu->eeprom_busy_until = avr->cycle + EEPROM_WRITE_CYCLES;
        mcu->wires.eeprom_writes++;
    }
    mcu->simavr_eeprom_write(avr, address, value, mcu->simavr_eeprom);
}

static uint8_t read_eeprom_control(avr_t *avr, avr_io_addr_t address, void *param) {
    int busy = avr->cycle < ((struct mcu *)param)->eeprom_busy_until;
    return (avr->data[EECR] & ~EEPE) | (busy ? EEPE : 0);
}

/* Near enough normal, with a standard deviation of 1. */
static double noise(struct mcu *mcu) {
    double sum = 0;
    for (int i = 0; i < 3; i++)
        sum += 2.0 * rand_r(&mcu->seed) / RAND_MAX - 1;
    return sum;
}

/* simavr is told that full scale is 1023 mV, so that it passes a code through unchanged. */
static void sample_adc(avr_irq_t *irq, uint32_t value, void *param) {
    struct mcu *mcu = param;
    const struct wires *wires = &mcu->wires;
    uint8_t mux = mcu->avr->data[ADMUX];
    double reference_v = mux & REFS0 ? wires->avcc_v : wires->aref_v;
    double pin_v = wires->analog_v[mux & 7];
    mcu->held_v = mux & 8 ? 0 : pin_v + wires->carry_over[mux & 7] * (mcu->held_v - pin_v);
    double code = 1024 * mcu->held_v / reference_v + wires->noise_codes * noise(mcu);
    code = code < 0 ? 0 : code < TOP_CODE ? code + 0.5 : TOP_CODE;
    avr_raise_irq(irq_of(mcu, AVR_IOCTL_ADC_GETIRQ, mux & 7), (uint32_t)code);
}

static void uart_output(avr_irq_t *irq, uint32_t value, void *param) {
    ((struct mcu *)param)->wires.uart_output(value);
}

static void uart_full(avr_irq_t *irq, uint32_t value, void *param) {
    ((struct mcu *)param)->uart_full = value;
}

static void feed_uart(struct mcu *mcu) {
    for (int byte; !mcu->uart_full && (byte = mcu->wires.uart_input()) >= 0;)
        avr_raise_irq(irq_of(mcu, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), byte);
}

static void uart_ready(avr_irq_t *irq, uint32_t value, void *param) {
    ((struct mcu *)param)->uart_full = 0;
    feed_uart(param);
}

static void on_irq(struct mcu *mcu, uint32_t module, int index, avr_irq_notify_t handler) {
    avr_irq_register_notify(irq_of(mcu, module, index), handler, mcu);
}

static void skip_sleep(avr_t *avr, avr_cycle_count_t cycles) {}

static void stay_quiet(avr_t *avr, const int level, const char *format, va_list values) {}

static void take_over_peripherals(struct mcu *mcu) {
    avr_t *avr = mcu->avr;
    for (avr_io_t *io = avr->io_port; io; io = io->next) {
        if (strcmp(io->kind, "eeprom") == 0)
            mcu->wires.eeprom = ((avr_eeprom_t *)io)->eeprom;
        if (strcmp(io->kind, "extint") == 0)
            io->reset = NULL; /* it would undo the next two lines */
    }
    for (int pin = 0; pin < 2; pin++) /* or simavr polls D2 and D3 at every cycle while low */
        avr_extint_set_strict_lvl_trig(avr, pin, 0);
    mcu->simavr_eeprom_write = avr->io[AVR_DATA_TO_IO(EECR)].w.c;
    mcu->simavr_eeprom = avr->io[AVR_DATA_TO_IO(EECR)].w.param;
    on_write(mcu, EECR, write_eeprom_control);
    on_read(mcu, EECR, read_eeprom_control);
    on_read(mcu, PINB, read_pins);
    on_read(mcu, PINC, read_pins);
    on_read(mcu, PIND, read_pins);
    on_write(mcu, SPDR, write_spi);
    on_read(mcu, SPDR, read_spi);
    on_write(mcu, TWCR, write_i2c_control);
    on_write(mcu, TWDR, write_plainly);
    on_read(mcu, TWDR, NULL);
    on_irq(mcu, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER, sample_adc);
    on_irq(mcu, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT, uart_output);
    on_irq(mcu, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUT_XOFF, uart_full);
    on_irq(mcu, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUT_XON, uart_ready);
}

struct mcu *mcu_new(void) {
    avr_global_logger_set(stay_quiet);
    struct mcu *mcu = calloc(1, sizeof *mcu);
    avr_t *avr = mcu->avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr->frequency = CLOCK_HZ;
    avr->vcc = avr->avcc = avr->aref = TOP_CODE;
    avr->sleep = skip_sleep;
    uint32_t no_console_and_no_naps = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console_and_no_naps);
    mcu->wires.ram = avr->data;
    mcu->wires.cycle = &avr->cycle;
    take_over_peripherals(mcu);
    return mcu;
}

void mcu_program(struct mcu *mcu, uint32_t address, uint8_t *bytes, uint32_t length) {
    avr_loadcode(mcu->avr, bytes, length, address);
}

/* What the BOOTRST and BOOTSZ fuses do. */
void mcu_boot_from(struct mcu *mcu, uint32_t address) {
    mcu->avr->reset_pc = address;
}

void mcu_reset(struct mcu *mcu, uint8_t mcusr) {
    /* At worst, the chip being read has a whole byte of zeros still to send. */
    uint8_t status = mcu->avr->data[TWSR];
    if (mcusr == POWER_ON)
        mcu->wires.sda_held_pulses = 0;
    else if (status == READ_ACKED || status == RECEIVED)
        mcu->wires.sda_held_pulses = 9;
    mcu->scl_low = 0;
    avr_reset(mcu->avr);
    mcu->avr->data[MCUSR] = mcusr;
    watch_pins(mcu);
}

/* Returns 0 if the firmware crashed the simulator. */
int mcu_run(struct mcu *mcu, uint64_t until_cycle) {
    feed_uart(mcu);
    while (mcu->avr->cycle < until_cycle) {
        int state = avr_run(mcu->avr);
        if (state != cpu_Running && state != cpu_Sleeping)
            return 0;
        watch_pins(mcu);
    }
    return 1;
}

/* Sends the main loop, once it sleeps, to a jump-to-itself in unused flash. */
void mcu_hang(struct mcu *mcu, int with_interrupts) {
    avr_t *avr = mcu->avr;
    uint8_t trap[] = {with_interrupts ? 0x78 : 0xF8, 0x94, 0xFF, 0xCF}; /* sei or cli; rjmp . */
    const avr_flashaddr_t address = 0x7700;
    while (avr->state != cpu_Sleeping && mcu_run(mcu, avr->cycle + 1))
        continue;
    mcu_program(mcu, address, trap, sizeof trap);
    avr->pc = address;
    avr->state = cpu_Running;
}

void mcu_free(struct mcu *mcu) {
    avr_terminate(mcu->avr);
    free(mcu->avr);
    free(mcu);
}
