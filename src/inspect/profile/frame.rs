//! One frame of a sample's stack, in a word.

use crate::fact::Fact;

/// The kernel maps nothing higher unless it is asked to.
const ADDRESS_BITS: u32 = 48;
const LINE_BITS: u32 = 24;
const SCRIPT: usize = 0xfffe;
/// Code in further ones goes unnamed.
pub const MOST_MODULES: usize = 4096;
/// The bytes of the names of scripts' functions. Further ones are left out of their stacks.
pub const MOST_NAME_BYTES: usize = 1 << 20;
const _: () = assert!(MOST_MODULES < SCRIPT && MOST_NAME_BYTES < 1 << (ADDRESS_BITS - LINE_BITS));

pub const FACTS: &[Fact] = &[
    Fact::number("frame_address_bits", ADDRESS_BITS as usize),
    Fact::number("frame_line_bits", LINE_BITS as usize),
    Fact::number("frame_script", SCRIPT),
    Fact::number("frame_gap", Frame::GAP.0),
];

/// ```text
/// | 1 + the module's index, or 0: 16 | an address within the call: 48               |
/// | SCRIPT: 16                       | where its function is named: 24 | line: 24   |
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Frame(usize);

pub enum Kind {
    Native {
        address: usize,
        module: Option<usize>,
    },
    /// The line is 0 if it is not known.
    Script {
        function: usize,
        line: usize,
    },
    /// It stands for the frames that a deep stack leaves out.
    Gap,
}

impl Frame {
    pub const GAP: Self = Self((SCRIPT + 1) << ADDRESS_BITS);

    pub const fn new(address: usize, module: Option<usize>) -> Self {
        let tag = if let Some(index) = module { index + 1 } else { 0 };
        Self(tag << ADDRESS_BITS | (address % (1 << ADDRESS_BITS)))
    }

    pub fn of_script(function: usize, line: usize) -> Self {
        let line = if line >> LINE_BITS == 0 { line } else { 0 };
        Self(SCRIPT << ADDRESS_BITS | function << LINE_BITS | line)
    }

    pub fn kind(self) -> Kind {
        let address = self.0 % (1 << ADDRESS_BITS);
        match self.0 >> ADDRESS_BITS {
            SCRIPT => {
                Kind::Script { function: address >> LINE_BITS, line: address % (1 << LINE_BITS) }
            }
            _ if self == Self::GAP => Kind::Gap,
            tag => Kind::Native { address, module: tag.checked_sub(1) },
        }
    }
}
