; Start-up and system calls on the simulated H8/300H, whose memory begins as zeros.
        .h8300hn
        .section .text
        .global _start, _read, _write, _exit

_start: mov.w   #0xfefe, r7
        jsr     @_main
_exit:  mov.b   r0l, r0h                ; the simulator wants the status in the second byte,
        extu.l  er0
        mov.b   #0, r0l
        mov.w   #0xdead, r1             ; and these two marks
        mov.w   #0xbeef, r2
        sleep

_read:  extu.l  er1                     ; it takes all 32 bits of this address
        jsr     @@0xc6
        rts

_write: jsr     @@0xc7
        rts
