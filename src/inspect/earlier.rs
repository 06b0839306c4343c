//! Which periodic profiles are kept: a fixed number, spread over the whole run.

const SLOTS: usize = 16;

pub struct Earlier {
    /// The number of the profile in each slot.
    slots: [Option<u64>; SLOTS],
    /// Profiles whose numbers are multiples of this are worth keeping.
    stride: u64,
    next: u64,
}

impl Earlier {
    pub const fn new() -> Self {
        Self { slots: [None; _], stride: 1, next: 0 }
    }

    /// The slot for the next profile, if it is to be kept.
    pub fn next_slot(&mut self) -> Option<usize> {
        let number = self.next;
        self.next += 1;
        while number.is_multiple_of(self.stride) {
            let is_spare = |(_, slot): &(usize, &mut Option<u64>)| {
                slot.is_none_or(|kept| !kept.is_multiple_of(self.stride))
            };
            if let Some((index, slot)) = self.slots.iter_mut().enumerate().find(is_spare) {
                *slot = Some(number);
                return Some(index);
            }
            self.stride *= 2;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_kept_span_a_run_of_any_length() {
        let (mut earlier, mut files) = (Earlier::new(), [0; SLOTS]);
        for number in 0..10_000 {
            earlier.next_slot().into_iter().for_each(|slot| files[slot] = number);
            let mut kept = [&files[..], &[number]].concat();
            kept.sort_unstable();
            assert_eq!(kept[0], 0);
            assert!(kept.windows(2).all(|pair| pair[1] - pair[0] <= 1 + number / 8), "{kept:?}");
        }
    }
}
