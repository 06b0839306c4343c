//! Steady: a program that repeats itself stops returning pages and resizing its stacks.

use super::{MIB, any_size, seeds};
use crate::class::Class;
use crate::policy::capacity::{self, Event, History, MAX_STACK_ENTRIES};
use crate::policy::idle::{Limit, Peak, Usage};
use crate::policy::limits::*;
use crate::policy::sweep;

/// Bytes that one phase of a program allocates and frees, at addresses of their own.
#[derive(Clone, Copy)]
struct Phase {
    bytes: usize,
    idle: usize,
}

/// Runs each phase once, above `base` bytes that stay. Returns the bytes that went back.
fn round(peak: &mut Peak, base: usize, phases: &mut [Phase]) -> usize {
    let idle = |phases: &[Phase]| phases.iter().map(|it| it.idle).sum::<usize>();
    let take = |phases: &mut [Phase], bytes: usize| {
        let left = phases.iter_mut().fold(bytes, |left, phase| {
            let part = left.min(phase.idle);
            phase.idle -= part;
            left - part
        });
        assert_eq!(left, 0, "more was to go than is idle");
        bytes
    };
    let mut returned = 0;
    for index in 0..phases.len() {
        let mut used = base + core::mem::take(&mut phases[index].idle);
        while used < base + phases[index].bytes {
            used = (used + sweep::step(used)).min(base + phases[index].bytes);
            returned += take(phases, peak.excess(used, idle(phases), used + idle(phases)));
        }
        phases[index].idle = phases[index].bytes;
        if let Err(excess) =
            Limit::Kept.headroom(Usage { used: base, cached: 0, idle: idle(phases) })
        {
            returned += take(phases, excess.most);
        }
    }
    returned
}

#[test]
fn a_swing_within_kept_stops_returning_pages() {
    const ROUNDS: usize = 40;
    for mut random in seeds(300) {
        let (base, count) = (any_size(&mut random, 4096 * MIB), random.usize(1..6));
        let most = (KEPT - 2 * SLICE + base / KEPT_SHARE) / count;
        let bytes = |_| if random.bool() { most } else { any_size(&mut random, most) };
        let mut phases: Vec<_> =
            (0..count).map(bytes).map(|bytes| Phase { bytes, idle: 0 }).collect();
        let mut peak = Peak::NONE;
        let returned: Vec<_> =
            (0..2 * ROUNDS).map(|_| round(&mut peak, base, &mut phases)).collect();
        assert_eq!(returned[ROUNDS..], [0; ROUNDS], "{base} and {count} of up to {most}");
    }
}

#[test]
fn pages_that_growth_passes_over_go_the_first_time() {
    let (bytes, mut peak) = (KEPT / 4, Peak::NONE);
    assert!(round(&mut peak, 0, &mut [Phase { bytes, idle: 0 }; 2]) > bytes / 2);
}

/// A stack, of which only the counts matter.
struct Stack {
    size: usize,
    history: History,
    capacity: usize,
    len: usize,
    /// Misses and overflows.
    trips: usize,
}

impl Stack {
    fn new(size: usize) -> Self {
        Self { size, history: History::NONE, capacity: 0, len: 0, trips: 0 }
    }

    fn after(&mut self, event: Event) {
        let change = self.history.after(event, self.size, self.capacity);
        (self.capacity, self.len) = (change.capacity, self.len.min(change.keep));
        assert!(self.len <= self.capacity, "the entries do not fit");
        assert!(self.capacity <= MAX_STACK_ENTRIES && self.capacity * self.size <= MAX_STACK_BYTES);
        self.trips += usize::from(matches!(event, Event::Miss | Event::Overflow));
    }

    fn allocate(&mut self) {
        if self.len == 0 {
            self.after(Event::Miss);
            self.len = capacity::refill(self.size, self.capacity);
            assert!((1..=self.capacity.max(1)).contains(&self.len));
        }
        self.len -= 1;
    }

    fn free(&mut self) {
        if self.len == self.capacity {
            self.after(Event::Overflow);
        }
        self.len = self.capacity.min(self.len + 1);
    }

    /// Returns the trips that it took.
    fn cycle(&mut self, count: usize) -> usize {
        (0..count).for_each(|_| self.allocate());
        (0..count).for_each(|_| self.free());
        core::mem::take(&mut self.trips)
    }
}

fn any_class_size(random: &mut fastrand::Rng) -> usize {
    random.choice(Class::all().collect::<Vec<_>>()).unwrap().size()
}

#[test]
fn a_stack_comes_to_hold_a_repeating_batch() {
    for mut random in seeds(500) {
        let mut stack = Stack::new(any_class_size(&mut random));
        let most = (MAX_STACK_ENTRIES.min(MAX_STACK_BYTES / stack.size) / 4)
            .min(capacity::batch(stack.size) * MAX_STACK_BATCHES / 2);
        let count = any_size(&mut random, most);
        (0..30).for_each(|_| _ = stack.cycle(count));
        assert_eq!(stack.cycle(count) + stack.cycle(count), 0, "{count} of {}", stack.size);
        assert!(stack.capacity <= 4 * (count + capacity::batch(stack.size)) + 7);
    }
}

#[test]
fn a_stacks_capacity_settles_for_any_repeating_batch() {
    for mut random in seeds(200) {
        let (mut stack, count) =
            (Stack::new(any_class_size(&mut random)), any_size(&mut random, 8000));
        let mut after_cycle = || (stack.cycle(count), stack.capacity).1;
        let capacities: Vec<_> = (0..40).map(|_| after_cycle()).skip(30).collect();
        assert_eq!(capacities, [capacities[0]; 10], "{count} of {}", stack.size);
    }
}

#[test]
fn an_unused_stack_loses_its_room_whatever_came_before() {
    for mut random in seeds(200) {
        let mut stack = Stack::new(any_class_size(&mut random));
        for _ in 0..100 {
            let count = any_size(&mut random, 1000);
            match random.u8(..5) {
                0 => stack.after(Event::Idle),
                1..3 => (0..count).for_each(|_| stack.allocate()),
                _ => (0..count).for_each(|_| stack.free()),
            }
        }
        (0..MAX_STACK_ENTRIES.ilog2() + 2).for_each(|_| stack.after(Event::Idle));
        assert_eq!((stack.capacity, stack.len), (0, 0));
    }
}
