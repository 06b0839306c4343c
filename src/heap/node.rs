//! A cache line of 16-bit numbers that are compared all at once.

pub const WIDTH: usize = 32;
/// The greatest number. SSE2 compares them only as signed.
pub const MOST: usize = i16::MAX as usize;

#[repr(C, align(64))]
pub struct Node([u16; WIDTH]);

#[cfg(target_arch = "x86_64")]
mod sse2 {
    use super::Node;
    use core::arch::x86_64::*;

    const LANES: usize = 8;

    impl Node {
        #[inline(always)]
        fn vectors(&self) -> [__m128i; 4] {
            // SAFETY: both are plain numbers, of the same size.
            unsafe { core::mem::transmute(self.0) }
        }

        /// One bit for each number that is at least `need`.
        #[inline(always)]
        pub fn reaching(&self, need: usize) -> u32 {
            // SAFETY: SSE2 is part of x86-64.
            unsafe {
                let less = _mm_set1_epi16(need as i16 - 1);
                let [a, b, c, d] = self.vectors().map(|vector| _mm_cmpgt_epi16(vector, less));
                let bits = |low, high| _mm_movemask_epi8(_mm_packs_epi16(low, high)) as u32;
                bits(a, b) | bits(c, d) << 16
            }
        }

        #[inline(always)]
        pub fn max(&self) -> u16 {
            let [a, b, c, d] = self.vectors();
            // SAFETY: SSE2 is part of x86-64.
            unsafe {
                let eight = _mm_max_epi16(_mm_max_epi16(a, b), _mm_max_epi16(c, d));
                let four = _mm_max_epi16(eight, _mm_shuffle_epi32::<0xee>(eight));
                let two = _mm_max_epi16(four, _mm_shuffle_epi32::<0x55>(four));
                _mm_cvtsi128_si32(_mm_max_epi16(two, _mm_shufflelo_epi16::<0x55>(two))) as u16
            }
        }

        /// Stores a whole vector, which the next comparison can load at once. After a narrower
        /// store it would wait for all earlier instructions to finish.
        #[inline(always)]
        pub fn set(&mut self, index: usize, number: u16) {
            /// Any eight in a row pick at most one lane.
            static MASKS: [i16; 2 * LANES] = [0, 0, 0, 0, 0, 0, 0, 0, -1, 0, 0, 0, 0, 0, 0, 0];
            let index = index % super::WIDTH;
            // SAFETY: SSE2 is part of x86-64, and each vector lies within its array.
            unsafe {
                let mask = _mm_loadu_si128(MASKS.as_ptr().add(LANES - index % LANES).cast());
                let vector = (&raw mut *self).cast::<__m128i>().add(index / LANES);
                let new = _mm_and_si128(mask, _mm_set1_epi16(number as i16));
                *vector = _mm_or_si128(_mm_andnot_si128(mask, *vector), new);
            }
        }
    }
}

#[cfg(target_arch = "aarch64")]
mod neon {
    use super::Node;
    use core::arch::aarch64::*;

    impl Node {
        #[inline(always)]
        fn vectors(&self) -> [uint16x8_t; 4] {
            // SAFETY: both are plain numbers, of the same size.
            unsafe { core::mem::transmute(self.0) }
        }

        /// One bit for each number that is at least `need`.
        #[inline(always)]
        pub fn reaching(&self, need: usize) -> u32 {
            // SAFETY: NEON is part of AArch64.
            unsafe {
                let least = vdupq_n_u16(need as u16);
                let [a, b, c, d] = self.vectors().map(|vector| vmovn_u16(vcgeq_u16(vector, least)));
                // Each byte keeps a bit of its own, and three rounds of pairwise sums gather them.
                let weights = vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201));
                let bits = |low, high| vandq_u8(vcombine_u8(low, high), weights);
                let twos = vpaddq_u8(bits(a, b), bits(c, d));
                let fours = vpaddq_u8(twos, twos);
                vgetq_lane_u32::<0>(vreinterpretq_u32_u8(vpaddq_u8(fours, fours)))
            }
        }

        #[inline(always)]
        pub fn max(&self) -> u16 {
            let [a, b, c, d] = self.vectors();
            // SAFETY: NEON is part of AArch64.
            unsafe { vmaxvq_u16(vmaxq_u16(vmaxq_u16(a, b), vmaxq_u16(c, d))) }
        }
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
impl Node {
    /// One bit for each number that is at least `need`.
    #[inline]
    pub fn reaching(&self, need: usize) -> u32 {
        self.0.iter().enumerate().map(|(i, &number)| u32::from(number >= need as u16) << i).sum()
    }

    #[inline]
    pub fn max(&self) -> u16 {
        self.0.into_iter().fold(0, u16::max)
    }
}

#[cfg(not(target_arch = "x86_64"))]
impl Node {
    #[inline]
    pub fn set(&mut self, index: usize, number: u16) {
        self.0[index % WIDTH] = number;
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn vectors_agree_with_a_scan_of_each_number() {
        let mut node = Node([0; WIDTH]);
        for step in 0..2000 {
            node.set(step * 7 % WIDTH, (step * step * 31 % (MOST + 1)) as u16);
            assert_eq!(Some(node.max()), node.0.into_iter().max());
            for need in [1, usize::from(node.0[step % WIDTH]).max(1), MOST] {
                let reaches = |index: &usize| usize::from(node.0[*index]) >= need;
                let expected: u32 = (0..WIDTH).filter(reaches).map(|index| 1 << index).sum();
                assert_eq!(node.reaching(need), expected);
            }
        }
    }
}
