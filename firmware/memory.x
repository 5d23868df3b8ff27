MEMORY {
    BOOT2 : ORIGIN = 0x10000000, LENGTH = 0x100
    FLASH : ORIGIN = 0x10000100, LENGTH = 2048K - 0x100
    RAM   : ORIGIN = 0x20000000, LENGTH = 264K
}

EXTERN(BOOT2)

SECTIONS {
    .boot2 ORIGIN(BOOT2) : { KEEP(*(.boot2)); } > BOOT2
} INSERT BEFORE .text;

/* The copy in flash must be aligned as the code in RAM is, or the linker leaves a gap before it. */
SECTIONS {
    .padding : { BYTE(0); . = ALIGN(8); } > FLASH
} INSERT AFTER .rodata;

/* All code and constants run from RAM, where the start-up code copies them with .data. They are
   larger than the 16 KB flash cache, and one miss costs as much as a character at 12 Mbit/s. */
SECTIONS {
    .ram_code : ALIGN(4) {
        *(.text .text.* .rodata .rodata.* .data .data.*);
        . = ALIGN(4);
    } > RAM AT> FLASH
} INSERT AFTER .data;

ASSERT(LOADADDR(.ram_code) - __sidata == ADDR(.ram_code) - __sdata, "the code would be copied askew");
ASSERT(_stack_start - _stack_end >= 32K, "too little RAM is left for the stack");
