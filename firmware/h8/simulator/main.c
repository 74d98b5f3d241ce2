/* Runs a flat H8/300H image on GDB's model of that CPU, which the Makefile cuts from Debian's
 * gdb-source as cpu.c. This file stands in for the rest of GDB, which takes minutes to build. */
#include <assert.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOAD_ADDRESS 0x100
#define MEMORY_BYTES 0x10000

typedef struct _sim_cpu sim_cpu, SIM_CPU;
typedef int sim_cpu_base;
typedef void *SIM_DESC;
enum { sim_exited, sim_stopped };
enum { SIM_SIGILL = 4, SIM_SIGTRAP, SIM_SIGBUS = 7, SIM_SIGSEGV = 11 };

typedef struct host_callback host_callback;
struct host_callback {
    int (*read)(host_callback *, int, char *, int);
    int (*write)(host_callback *, int, const char *, int);
    int (*open)(), (*close)(), (*lseek)(), (*to_stat)(), (*to_fstat)(); /* never called */
};

#include "sim-main.h"

static sim_cpu the_cpu;
static struct h8300_sim_state the_state;

static int read_host(host_callback *host, int file, char *bytes, int length) {
    return read(file, bytes, length);
}

static int write_host(host_callback *host, int file, const char *bytes, int length) {
    return write(file, bytes, length);
}

static host_callback the_host = {.read = read_host, .write = write_host};

static void halt(int why, int status) {
    if (why == sim_stopped)
        fprintf(stderr, "the H8 stopped with signal %d near %#x\n", status, the_cpu.pc);
    exit(status);
}

#define ASSERT assert
#define STATE_CPU(sd, number) (&the_cpu)
#define STATE_ARCH_DATA(sd) (&the_state)
#define STATE_CALLBACK(sd) (&the_host)
#define sim_engine_halt(sd, cpu, next_cpu, pc, why, status) halt(why, status)
#define sim_io_printf(sd, ...) fprintf(stderr, __VA_ARGS__)
#define time(result) 0 /* it would ask at every instruction */

/* Decoding searches a table of every opcode. No code here changes itself, so once is enough. */
static decoded_inst decoded[MEMORY_BYTES];
#define decode_once(sd, cpu, pc, bytes, code)                                                      \
    if (!(code = &decoded[pc & (MEMORY_BYTES - 1)])->next_pc)                                      \
    decode(sd, cpu, pc, bytes, code)

#include "cpu.c"

int main(int count, char **words) {
    FILE *image = count == 2 ? fopen(words[1], "rb") : NULL;
    if (!image) {
        fprintf(stderr, "usage: %s IMAGE\n", words[0]);
        return 2;
    }
    h8300hmode = h8300_normal_mode = init_pointers_needed = 1;
    init_pointers(NULL);
    if (!fread(the_cpu.memory + LOAD_ADDRESS, 1, MEMORY_BYTES - LOAD_ADDRESS, image))
        return 2;
    h8_set_reg(&the_cpu, SBR_REGNUM, 0xFFFFFF00);
    the_cpu.pc = LOAD_ADDRESS;
    for (;;)
        step_once(NULL, &the_cpu);
}
