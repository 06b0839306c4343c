//! How many idle pages an arena keeps: those within its allowance, until they have gone unused for
//! a whole tick.

const BASE: usize = 4 << 20;
const PEAK_MARGIN: usize = 256 << 10;
/// The most aged bytes that one call returns.
const AGED_PER_CALL: usize = 64 << 20;
/// Fewer are not worth a system call.
const LEAST_AGED: usize = 64 << 10;

#[derive(Default)]
pub struct Retention {
    /// What the allowance has gained, because returned pages had to be faulted in again.
    refaulted: usize,
    /// Bytes returned lately and not yet needed again.
    returned: usize,
    /// The fewest idle bytes since the last tick.
    low_water: usize,
    /// Bytes that were idle for the whole of the last tick, and are still to be returned.
    aged: usize,
    most_used: usize,
    most_backed: usize,
    /// Idle bytes that could not serve a growing heap: those still to be returned, and all so far.
    unfit: usize,
    all_unfit: usize,
}

impl Retention {
    #[inline]
    pub fn is_exceeded(&self, idle: usize, used: usize) -> bool {
        idle > BASE + used / 8 + self.refaulted
    }

    /// How many of the `idle` bytes to keep. The margin spares the next free another purge.
    pub fn keep(&mut self, idle: usize, used: usize) -> usize {
        let is_exceeded = self.is_exceeded(idle.saturating_sub(self.aged), used);
        let aged = self.aged.min(AGED_PER_CALL);
        self.aged = self.aged.min(idle).saturating_sub(aged);
        let allowed = self.refaulted + (BASE + used / 8) / 2;
        if is_exceeded { allowed } else { idle }.min(idle.saturating_sub(aged))
    }

    /// The heap has taken fresh pages although it has `idle` ones. True if so many of those add to
    /// the peak that they should go. The margin widens ever faster with what has gone, or a fragmented heap
    /// would fault for ever.
    pub fn note_growth(&mut self, idle: usize, used: usize, backed: usize) -> bool {
        self.most_used = self.most_used.max(used);
        let turns = self.all_unfit / (self.most_used + 1);
        let margin = PEAK_MARGIN + self.most_used / 256 + self.all_unfit / 64 * (1 + turns);
        let excess = backed.saturating_sub(self.most_used).min(idle);
        let is_due = excess > margin && backed > self.most_backed;
        self.unfit = if is_due { excess - margin / 2 } else { 0 };
        self.all_unfit += self.unfit;
        self.most_backed = self.most_backed.max(backed - self.unfit);
        is_due
    }

    pub fn take_unfit(&mut self) -> usize {
        core::mem::take(&mut self.unfit)
    }

    pub fn has_aged(&self) -> bool {
        self.aged != 0
    }

    #[inline]
    pub fn note_idle(&mut self, idle: usize) {
        self.low_water = self.low_water.min(idle);
    }

    pub fn note_fresh(&mut self, bytes: usize) {
        let again = bytes.min(self.returned);
        self.returned -= again;
        self.refaulted += again;
    }

    /// Pages that the system refuses are allowed for, or every free would offer them again.
    pub fn note_purge(&mut self, returned: usize, refused: usize) {
        self.returned += returned;
        self.refaulted += refused;
        self.low_water = self.low_water.saturating_sub(returned);
    }

    /// Idle pages cannot serve a mapping, and should not add to the peak beside it.
    pub fn note_mapping(&mut self, bytes: usize) {
        self.refaulted = self.refaulted.saturating_sub(bytes);
    }

    /// Of the `idle` bytes, `released` have just come from caches and slabs that had no use for them.
    pub fn tick(&mut self, idle: usize, released: usize) {
        self.aged = Some(self.low_water + released).filter(|&it| it >= LEAST_AGED).unwrap_or(0);
        self.refaulted = (self.refaulted - self.refaulted / 8).saturating_sub(self.aged);
        (self.low_water, self.returned) = (idle, self.returned / 2);
        self.all_unfit -= self.all_unfit / 8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    const MIB: usize = 1 << 20;

    fn after_a_loop_over(bytes: usize) -> Retention {
        let mut retention = Retention::default();
        assert_eq!(retention.keep(bytes, 0), BASE / 2);
        retention.note_purge(bytes - BASE / 2, 0);
        retention.note_fresh(bytes - BASE / 2);
        retention
    }

    #[test]
    fn pages_that_were_needed_again_are_kept_but_no_more() {
        let mut retention = after_a_loop_over(40 * MIB);
        assert_eq!(retention.keep(40 * MIB, 0), 40 * MIB);
        retention.note_fresh(500 * MIB);
        assert_eq!(retention.keep(540 * MIB, 0), 40 * MIB);
    }

    #[test]
    fn only_pages_that_were_idle_for_a_whole_tick_age() {
        let mut retention = after_a_loop_over(20 * MIB);
        retention.tick(16 * MIB, 0);
        assert_eq!(retention.keep(16 * MIB, 0), 16 * MIB);
        retention.note_idle(13 * MIB);
        retention.tick(16 * MIB, 0);
        assert_eq!(retention.keep(16 * MIB, 0), 3 * MIB);
        assert!(!retention.has_aged());
    }

    #[test]
    fn pages_that_cannot_be_returned_are_not_offered_on_every_free() {
        let mut retention = Retention::default();
        retention.note_purge(0, 100 * MIB);
        assert!(!retention.is_exceeded(101 * MIB, 0));
    }
}
