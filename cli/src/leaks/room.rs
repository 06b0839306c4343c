//! Room for arrays with an entry for each block.

const HUGE_PAGE: usize = 2 << 20;

/// With capacity for about `count` items, if there is memory, and on huge pages if it is long: faults
/// would otherwise take a good part of the pause.
pub fn array<T>(count: usize) -> Vec<T> {
    let mut items = Vec::new();
    if items.try_reserve_exact(count).is_ok() && count * size_of::<T>() > 4 * HUGE_PAGE {
        let all = items.spare_capacity_mut().as_mut_ptr_range();
        let start = (all.start as usize).next_multiple_of(HUGE_PAGE);
        // SAFETY: this advice never changes contents. A refusal costs only time.
        unsafe { libc::madvise(start as _, all.end as usize - start, libc::MADV_HUGEPAGE) };
    }
    items
}
