//! Walks Thrift's compact protocol, in which Parquet stores its footer, indexes and page headers.

const MAX_DEPTH: u32 = 16;

// The types that Parquet uses.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

/// Takes an unsigned LEB128 number off the front of `bytes`.
pub fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// The bytes that are left. Each method returns `None` if they are not valid, or end too early.
pub struct Thrift<'a>(pub &'a [u8]);

/// Is told of each 32-bit number, with the ids of the field that has its struct (0 at the top) and of its own field.
type Visit<'a> = &'a mut dyn FnMut([i64; 2], i64);

impl Thrift<'_> {
    pub fn skip_struct(&mut self) -> Option<()> {
        self.walk_struct(&mut |_, _| ())
    }

    /// Visits the numbers of a struct and of the structs directly in it.
    pub fn walk_struct(&mut self, visit: Visit<'_>) -> Option<()> {
        self.walk(STRUCT, 0, [0, 0], visit)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn signed(&mut self) -> Option<i64> {
        varint(&mut self.0).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Every value takes at least a byte, so no list that passes is longer than the bytes.
    fn walk(&mut self, kind: u8, depth: u32, ids: [i64; 2], visit: Visit<'_>) -> Option<()> {
        match kind {
            TRUE | FALSE | BYTE => self.byte().map(drop),
            I32 if depth <= 2 => self.signed().map(|number| visit(ids, number)),
            I16..=I64 => self.signed().map(drop),
            DOUBLE => self.0.split_off(..8).map(drop),
            BINARY => varint(&mut self.0).and_then(|len| self.0.split_off(..len as usize)).map(drop),
            LIST if depth < MAX_DEPTH => {
                let header = self.byte()?;
                let len = if header >> 4 == 0xf { varint(&mut self.0)? } else { u64::from(header >> 4) };
                (0..len).try_for_each(|_| self.walk(header & 0xf, depth + 1, ids, &mut |_, _| ()))
            }
            STRUCT if depth < MAX_DEPTH => {
                let mut id: i64 = 0;
                while let header @ 1.. = self.byte()? {
                    // A field whose id is no small step from the last has it in full.
                    id = if header >> 4 == 0 { self.signed()? } else { id.checked_add(i64::from(header >> 4))? };
                    // A boolean field has its value in its type.
                    if !matches!(header & 0xf, TRUE | FALSE) {
                        self.walk(header & 0xf, depth + 1, [ids[1], id], visit)?;
                    }
                }
                Some(())
            }
            _ => None,
        }
    }
}
