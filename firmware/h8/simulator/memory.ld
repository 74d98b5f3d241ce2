/* One flat image, from just above the vectors. The stack comes down from 0xfefe. */
OUTPUT_ARCH(h8300hn)
ENTRY(_start)
SECTIONS {
    .text 0x100 : { *(.text) *(.rodata) }
    .data : { *(.data) }
    .bss : { *(.bss) *(COMMON) }
}
