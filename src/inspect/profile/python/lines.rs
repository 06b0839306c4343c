//! CPython's table of source positions, as it has been since 3.11.
//!
//! An entry covers up to eight instructions. Only its first byte has the top bit set:
//! `1 | form: 4 | instructions - 1: 3`.

/// The line of the instruction at `index`, in code that starts on `first_line`.
pub fn line_of(table: impl Iterator<Item = u8>, first_line: i32, index: usize) -> Option<usize> {
    let (mut table, mut line, mut end) = (table, i64::from(first_line), 0);
    loop {
        let head = table.find(|byte| byte & 0x80 != 0)?;
        let form = head >> 3 & 0xf;
        line += match form {
            10..=12 => i64::from(form - 10),
            13 | 14 => signed(&mut table)?,
            _ => 0,
        };
        end += usize::from(head & 7) + 1;
        if index < end {
            return line.try_into().ok().filter(|_| form != 15);
        }
    }
}

/// Six bits a byte, the lowest first, with the sign in the lowest of all.
fn signed(table: &mut impl Iterator<Item = u8>) -> Option<i64> {
    let mut value = 0;
    for shift in (0..36).step_by(6) {
        let byte = table.next()?;
        value |= i64::from(byte & 0x3f) << shift;
        if byte & 0x40 == 0 {
            return Some(if value & 1 == 0 { value >> 1 } else { -(value >> 1) });
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_moves_the_line_by_its_own_rule() {
        let entries: [&[u8]; 5] = [
            &[0x80, 0x00],
            &[0x80 | 12 << 3 | 1, 4, 9],
            &[0x80 | 15 << 3],
            &[0x80 | 14 << 3, 0x48, 3, 0, 5, 6],
            &[0x80 | 13 << 3, 7],
        ];
        let lines = (0..7).map(|index| line_of(entries.concat().into_iter(), 10, index));
        let expected = [Some(10), Some(12), Some(12), None, Some(112), Some(109), None];
        assert_eq!(Vec::from_iter(lines), expected);
        assert_eq!(line_of([0x80 | 13 << 3].into_iter().chain([0x7f; 99]), 1, 0), None);
    }
}
