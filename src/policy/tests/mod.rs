//! The bounds, for seeded programs on a clock that the tests move.

mod held;
mod kept;
mod placement;
mod steady;
mod work;

const MIB: usize = 1 << 20;

fn seeds(count: u64) -> impl Iterator<Item = fastrand::Rng> {
    (0..count).map(fastrand::Rng::with_seed)
}

/// From 1 to `most`, with each order of magnitude about as likely as any other.
fn any_size(random: &mut fastrand::Rng, most: usize) -> usize {
    let bound = most >> random.u32(..=most.ilog2());
    random.usize(bound.div_ceil(2)..=bound)
}
