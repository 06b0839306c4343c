//! Reading the unwind tables for the two registers that a walk needs. Whatever is not a plain frame
//! is left to libgcc, which knows all of DWARF and takes twenty times as long.

use core::ffi::c_void;

/// DWARF's numbers for the stack pointer and the frame pointer.
const REGISTERS: (usize, usize) = if cfg!(target_arch = "x86_64") { (7, 6) } else { (31, 29) };

/// How to get from a frame to its caller's. The *frame address* is the caller's stack pointer.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Rule {
    Plain {
        /// The frame address lies `size` bytes above the frame pointer, or else the stack pointer.
        uses_frame_pointer: bool,
        size: usize,
        /// How far below it these were saved. A frame pointer at 0 has not changed.
        return_address: usize,
        frame_pointer: usize,
    },
    /// There is no caller, or no table.
    Outermost,
    Unusual,
}

unsafe extern "C" {
    fn _Unwind_Find_FDE(address: *const c_void, bases: &mut [usize; 3]) -> *const u8;
}

/// A return address without arm64's signature, which takes whichever bits addresses do not.
#[inline(always)]
pub fn unsigned(address: usize) -> usize {
    #[cfg(target_arch = "aarch64")]
    let mut address = address;
    #[cfg(target_arch = "aarch64")]
    // SAFETY: `xpaclri` changes only that register, and on older processors nothing.
    unsafe {
        core::arch::asm!("hint 7", inout("lr") address, options(nomem, nostack, preserves_flags, pure));
    }
    address
}

/// Where the code starts that searches the tables.
pub fn search() -> usize {
    _Unwind_Find_FDE as *const () as usize
}

pub fn has_no_table(address: usize) -> bool {
    // SAFETY: any address may be asked about.
    unsafe { _Unwind_Find_FDE(address as *const c_void, &mut [0; 3]) }.is_null()
}

/// The rule at an address of code.
#[cold]
pub fn rule_at(address: usize) -> Rule {
    let mut bases = [0; 3];
    // SAFETY: any address may be asked about.
    let entry = unsafe { _Unwind_Find_FDE(address as *const c_void, &mut bases) };
    if entry.is_null() {
        return Rule::Outermost;
    }
    // SAFETY: libgcc has found an entry, and its code is running, so that it stays loaded.
    unsafe { interpret(entry, address.wrapping_sub(bases[2])) }.unwrap_or(Rule::Unusual)
}

struct Reader(&'static [u8]);

impl Reader {
    /// # Safety
    /// A record of `.eh_frame` must start here.
    unsafe fn of_record(start: *const u8) -> Option<Self> {
        // SAFETY: a record is its length, and then so many bytes.
        let len = Some(unsafe { start.cast::<u32>().read_unaligned() }).filter(|&it| it != !0)?;
        // SAFETY: as above.
        Some(Self(unsafe { core::slice::from_raw_parts(start.add(4), len as usize) }))
    }

    fn take(&mut self, len: usize) -> Option<&'static [u8]> {
        self.0.split_off(..len)
    }

    fn fixed(&mut self, len: usize) -> Option<usize> {
        Some(self.take(len)?.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    }

    fn leb128(&mut self, is_signed: bool) -> Option<isize> {
        let len = self.0.iter().position(|byte| byte & 0x80 == 0)? + 1;
        let bytes = self.take(len)?;
        let sign = -isize::from(is_signed && bytes.last()? & 0x40 != 0);
        Some(bytes.iter().rev().fold(sign, |sum, &byte| sum << 7 | isize::from(byte & 0x7f)))
    }

    fn number(&mut self) -> Option<usize> {
        self.leb128(false).map(|number| number as usize)
    }

    fn block(&mut self) -> Option<Self> {
        let len = self.number()?;
        self.take(len).map(Self)
    }
}

fn pointer_len(encoding: usize) -> Option<usize> {
    [8, 0, 2, 4, 8].get(encoding & 7).copied().filter(|&len| len != 0)
}

/// Where a register of the caller's is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Saved {
    Unchanged,
    Below(usize),
    Undefined,
    Elsewhere,
}

#[derive(Clone, Copy)]
struct Row {
    /// The frame address is this register plus `size`.
    base: Option<usize>,
    size: isize,
    return_address: Saved,
    frame_pointer: Saved,
}

/// What all entries of one kind have in common.
struct Common {
    code_unit: usize,
    data_unit: isize,
    return_register: usize,
    pointer_len: usize,
    has_data: bool,
}

impl Common {
    /// Leaves `record` at its instructions. None for a signal's frame, too.
    fn read(record: &mut Reader) -> Option<Self> {
        record.take(5)?;
        let letters = record.take(record.0.iter().position(|&byte| byte == 0)? + 1)?;
        let (code_unit, data_unit) = (record.number()?, record.leb128(true)?);
        let (return_register, has_data) = (record.fixed(1)?, letters.first() == Some(&b'z'));
        let mut data = if has_data { record.block()? } else { Reader(&[]) };
        let mut len = 8;
        for letter in letters {
            match letter {
                b'z' | b'B' | 0 => {}
                b'R' => len = pointer_len(data.fixed(1)?)?,
                b'L' => _ = data.take(1)?,
                b'P' => _ = data.fixed(1).and_then(pointer_len).and_then(|len| data.take(len))?,
                _ => return None,
            }
        }
        Some(Self { code_unit, data_unit, return_register, pointer_len: len, has_data })
    }

    /// Runs instructions from the `initial` row, up to `offset` bytes into the function.
    fn run(&self, mut code: Reader, initial: Row, offset: usize) -> Option<Row> {
        let (mut row, mut at, mut remembered, mut depth) = (initial, 0, [initial; 4], 0);
        let below = |units: isize| match units.checked_mul(self.data_unit) {
            Some(bytes @ ..0) => Saved::Below(bytes.unsigned_abs()),
            _ => Saved::Elsewhere,
        };
        while let Some(opcode) = code.fixed(1).filter(|_| at <= offset) {
            // A register, and where it is now. None is where it was at first.
            let mut change = None;
            match opcode {
                0x40..0x80 => at += (opcode & 0x3f) * self.code_unit,
                0x02..=0x04 => at += code.fixed(1 << (opcode - 2))? * self.code_unit,
                0x80..0xc0 => change = Some((opcode & 0x3f, Some(below(code.leb128(false)?)))),
                0x05 | 0x11 => {
                    change = Some((code.number()?, Some(below(code.leb128(opcode == 0x11)?))))
                }
                0xc0.. => change = Some((opcode & 0x3f, None)),
                0x06 => change = Some((code.number()?, None)),
                0x07 => change = Some((code.number()?, Some(Saved::Undefined))),
                0x08 => change = Some((code.number()?, Some(Saved::Unchanged))),
                0x09 => change = Some((code.number()?, code.number().map(|_| Saved::Elsewhere))),
                0x10 | 0x16 => {
                    change = Some((code.number()?, code.block().map(|_| Saved::Elsewhere)))
                }
                0x0a => (*remembered.get_mut(depth)?, depth) = (row, depth + 1),
                0x0b => (row, depth) = (*remembered.get(depth.checked_sub(1)?)?, depth - 1),
                0x0c => (row.base, row.size) = (code.number(), code.leb128(false)?),
                0x0d => row.base = code.number(),
                0x0e => row.size = code.leb128(false)?,
                0x0f => row.base = code.block().and(None),
                0x2e => _ = code.number()?,
                // Nothing, and arm64's signing of return addresses.
                0x00 | 0x2d => {}
                _ => return None,
            }
            match change {
                Some((register, saved)) if register == self.return_register => {
                    row.return_address = saved.unwrap_or(initial.return_address);
                }
                Some((register, saved)) if register == REGISTERS.1 => {
                    row.frame_pointer = saved.unwrap_or(initial.frame_pointer);
                }
                _ => {}
            }
        }
        Some(row)
    }
}

/// # Safety
/// `entry` must be a function's entry in `.eh_frame`.
unsafe fn interpret(entry: *const u8, offset: usize) -> Option<Rule> {
    // SAFETY: passed on to the caller.
    let mut own = unsafe { Reader::of_record(entry) }?;
    // SAFETY: an entry begins with the distance back to its common record.
    let mut shared = unsafe { Reader::of_record(entry.add(4).sub(own.fixed(4)?)) }?;
    let common = Common::read(&mut shared)?;
    own.take(2 * common.pointer_len)?;
    if common.has_data {
        own.block()?;
    }
    let (return_address, frame_pointer) = (Saved::Unchanged, Saved::Unchanged);
    let blank = Row { base: None, size: 0, return_address, frame_pointer };
    let row = common.run(own, common.run(shared, blank, usize::MAX)?, offset)?;
    let frame_pointer = match row.frame_pointer {
        Saved::Unchanged => Some(0),
        Saved::Below(bytes) => Some(bytes),
        _ => None,
    };
    match row.return_address {
        Saved::Undefined => Some(Rule::Outermost),
        Saved::Below(return_address) if [REGISTERS.0, REGISTERS.1].contains(&row.base?) => {
            Some(Rule::Plain {
                uses_frame_pointer: row.base == Some(REGISTERS.1),
                size: row.size.try_into().ok()?,
                return_address,
                frame_pointer: frame_pointer?,
            })
        }
        _ => None,
    }
}
