//! Copies and compares memory by words. The compiler's routines take three to ten times as long on
//! this CPU, and a reply needs both.

// r0 is the destination, r1 the source and r2 the length. Once r0 is on a word, r1 is either on one
// too, and 16 bytes go at a time; or it is not, and each word is put together from two.
core::arch::global_asm!(
    ".section .text.copy, \"ax\"",
    ".global __aeabi_memcpy, __aeabi_memcpy4, __aeabi_memcpy8",
    ".thumb_func",
    "__aeabi_memcpy:",
    "    cmp r2, #8",
    "    blo 5f",
    "    b 2f",
    "1:  ldrb r3, [r1]", // Bytes, up to a word.
    "    strb r3, [r0]",
    "    adds r0, #1",
    "    adds r1, #1",
    "    subs r2, #1",
    "2:  lsls r3, r0, #30",
    "    bne 1b",
    "    lsls r3, r1, #30",
    "    bne 9f",
    ".thumb_func",
    "__aeabi_memcpy4:",
    ".thumb_func",
    "__aeabi_memcpy8:",
    "    subs r2, #16",
    "    blo 4f",
    "    push {{r4-r6}}",
    "3:  ldm r1!, {{r3-r6}}", // Blocks.
    "    stm r0!, {{r3-r6}}",
    "    subs r2, #16",
    "    bhs 3b",
    "    pop {{r4-r6}}",
    "4:  adds r2, #12",
    "    bmi 7f",
    "6:  ldm r1!, {{r3}}", // Words.
    "    stm r0!, {{r3}}",
    "    subs r2, #4",
    "    bhs 6b",
    "7:  adds r2, #4",
    "5:  subs r2, #1", // The last bytes, backwards.
    "    blo 8f",
    "    ldrb r3, [r1, r2]",
    "    strb r3, [r0, r2]",
    "    b 5b",
    "8:  bx lr",
    "9:  push {{r4-r7}}",
    "    lsrs r3, r3, #27", // By how many bits the source is askew.
    "    movs r4, #32",
    "    subs r4, r4, r3",
    "    lsrs r1, r1, #2",
    "    lsls r1, r1, #2",
    "    ldm r1!, {{r5}}",
    "    subs r2, #4",
    "10: lsrs r5, r3", // Every word that is read holds a byte of the source.
    "    ldm r1!, {{r6}}",
    "    movs r7, r6",
    "    lsls r7, r4",
    "    orrs r7, r5",
    "    stm r0!, {{r7}}",
    "    movs r5, r6",
    "    subs r2, #4",
    "    bhs 10b",
    "    lsrs r4, r4, #3", // Back to the first byte that is not copied yet.
    "    subs r1, r1, r4",
    "    pop {{r4-r7}}",
    "    b 7b",
);

/// C's `memcmp`. It is quick if `left` starts on a word, as the DP slave's buffers do.
///
/// # Safety
/// Both pointers have `length` bytes to read.
#[unsafe(no_mangle)]
unsafe extern "C" fn memcmp(left: *const u8, right: *const u8, length: usize) -> i32 {
    // SAFETY: the caller's promise.
    unsafe {
        let mut equal = 0;
        if left.cast::<u32>().is_aligned() && length >= 8 {
            equal = 4 * equal_words(left.cast(), right, length / 4);
        }
        for index in equal..length {
            let difference = i32::from(*left.add(index)) - i32::from(*right.add(index));
            if difference != 0 {
                return difference;
            }
        }
    }
    0
}

/// How many of the first `count` words are known to be equal.
///
/// # Safety
/// Both pointers have `count` words to read, and that is at least 2.
#[inline(always)]
unsafe fn equal_words(left: *const u32, right: *const u8, count: usize) -> usize {
    let skew = right.addr() % 4;
    let mut index = 0;
    // SAFETY: every read is aligned, and within `count` words.
    unsafe {
        if skew == 0 {
            return 2 * equal_pairs(left, right.cast(), count / 2);
        }
        // Each word of `right` is put together from two aligned ones. The last is left out, since
        // it would need bytes past the end.
        let aligned = right.add(4 - skew).cast::<u32>();
        let shift = 8 * skew as u32;
        let mut low = right.cast::<u32>().read_unaligned() << shift >> shift;
        while index < count - 1 {
            let next = *aligned.add(index);
            if *left.add(index) != low | next << (32 - shift) {
                break;
            }
            low = next >> shift;
            index += 1;
        }
    }
    index
}

/// How many of the first `count` pairs of words are equal. The compiler never loads two at once.
///
/// # Safety
/// Both pointers are aligned and have `count` pairs to read, and that is not 0.
#[inline(always)]
unsafe fn equal_pairs(left: *const u32, right: *const u32, count: usize) -> usize {
    let mut unchecked = count;
    // SAFETY: the caller's promise.
    unsafe {
        core::arch::asm!(
            "2:  ldm r0!, {{r2, r3}}",
            "    ldm r1!, {{r4, r5}}",
            "    cmp r2, r4",
            "    bne 3f",
            "    cmp r3, r5",
            "    bne 3f",
            "    subs {unchecked}, #1",
            "    bne 2b",
            "3:",
            unchecked = inout(reg) unchecked,
            inout("r0") left => _,
            inout("r1") right => _,
            out("r2") _,
            out("r3") _,
            out("r4") _,
            out("r5") _,
            options(readonly, nostack),
        );
    }
    count - unchecked
}
