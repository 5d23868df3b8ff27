//! Configuration identifiers: the bytes of Chk_Cfg.

const INPUT: u8 = 0x10;
const OUTPUT: u8 = 0x20;
const WORDS: u8 = 0x40;
const INPUT_LENGTH_FOLLOWS: u8 = 0x40;
const OUTPUT_LENGTH_FOLLOWS: u8 = 0x80;

/// How much cyclic data a configuration stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct DataLengths {
    /// Bytes from the slave to the master.
    pub inputs: usize,
    /// Bytes from the master to the slave.
    pub outputs: usize,
}

impl DataLengths {
    /// Adds up identifiers of the general and the special form. `None` if the last is cut short.
    pub fn of(identifiers: &[u8]) -> Option<Self> {
        let mut total = Self::default();
        let mut bytes = identifiers.iter().copied();
        while let Some(head) = bytes.next() {
            if head & INPUT != 0 {
                total.inputs += length(head, 0x0F);
            }
            if head & OUTPUT != 0 {
                total.outputs += length(head, 0x0F);
            }
            if head & (INPUT | OUTPUT) != 0 {
                continue;
            }
            if head & OUTPUT_LENGTH_FOLLOWS != 0 {
                total.outputs += length(bytes.next()?, 0x3F);
            }
            if head & INPUT_LENGTH_FOLLOWS != 0 {
                total.inputs += length(bytes.next()?, 0x3F);
            }
            for _vendor_byte in 0..head & 0x0F {
                bytes.next()?;
            }
        }
        Some(total)
    }
}

fn length(byte: u8, count_mask: u8) -> usize {
    let unit = if byte & WORDS == 0 { 1 } else { 2 };
    (usize::from(byte & count_mask) + 1) * unit
}
