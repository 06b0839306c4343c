//! Every tuning number of the process allocator. A `_SHARE` is a divisor.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// Kept

/// Bytes that may be idle or cached in any process.
pub const KEPT: usize = 64 * MIB;
/// Of the bytes in use, likewise.
pub const KEPT_SHARE: usize = 2;
/// Bytes for each processor, likewise. Half is for caches, and half covers late reports.
pub const KEPT_PER_PROCESSOR: usize = MIB;
/// Idle bytes that free objects in slabs cannot displace, as those may never yield a page.
pub const LEAST_IDLE_LIMIT: usize = 16 * MIB;
/// Bytes by which a figure may drift before others are told, so that they seldom share a line.
pub const REPORT_STEP: usize = 64 * KIB;
/// Bytes kept beyond a trim threshold: glibc's `M_TOP_PAD`, which spares a short loop its faults.
pub const LEAST_TRIM_PAD: usize = 128 * KIB;

// Caches

/// Bytes of room for whichever threads ask first. As much again is for equal shares.
pub const CACHE_BUDGET: usize = 20 * MIB;
/// Bytes of objects in one stack, so that no class takes a thread's whole share.
pub const MAX_STACK_BYTES: usize = 2 * MIB;
/// Bytes that one lock moves between a cache and its source: a slab's worth.
pub const BATCH_BYTES: usize = 16 * KIB;
/// Objects, likewise. Beyond this the lock is no longer a noticeable part of the cost.
pub const MAX_BATCH: usize = 128;
/// Of a batch: a stack's first room, so that a thread pays little for a class that it seldom uses.
pub const FIRST_BATCH_SHARE: usize = 8;
/// Misses and overflows that earn a short stack more room.
pub const EARNING_TRIPS: i8 = 16;
/// Batches in a stack of small objects. More would save few locks, and scatter what is built next.
pub const MAX_STACK_BATCHES: usize = 16;
/// Larger classes that may serve a miss for a heap block. Each wastes up to a 16th.
pub const STAND_INS: usize = 2;
/// Bytes of freed blocks that an arena remembers for each class, and at least two blocks.
pub const TURNOVER_BYTES: usize = 64 * KIB;
/// Caches of ended threads that wait for new ones, however few the processors. Some servers start
/// a thread for each task.
pub const WARM_CACHES: usize = 4;

// Slabs and arenas

/// Bytes of the largest object in a slab. Beyond it a header costs little, and a slab's room much.
pub const MAX_SLAB_SIZE: usize = if cfg!(loom) { 496 } else { KIB };
/// Of a slab's objects: with so many free it is sparse. A smaller part could hold no page.
pub const SPARSE_SHARE: u16 = 4;
/// Free bytes of a class in a pool that are no surplus: two slabs' worth.
pub const POOL_RESERVE: usize = if cfg!(loom) { 0 } else { 32 * KIB };
/// Pools, however few the processors. Otherwise there are two for each.
pub const LEAST_POOLS: usize = 8;
/// Of the bytes in use: what sparse slabs must waste before they dissolve, and short holes before
/// small objects fill them. Less does not repay the slower frees of objects in holes.
pub const FRAGMENT_SHARE: usize = 16;
/// Bytes of small objects put into holes, before a slab shows whether the heap still grows.
pub const FRAGMENT_CREDIT: usize = MIB;
/// Visits to an arena that make up for one wait.
pub const WAIT_WEIGHT: u8 = 16;
/// Waits that have not been made up for, at which a thread changes arena.
pub const MOST_WAITS: u8 = 4;

// Work

/// The upkeep of one call, in bytes returned to the system: about half a millisecond.
pub const SLICE: usize = 4 * MIB;
/// What dissolving a slab or returning a hole counts as besides, in the same unit.
pub const VISIT_COST: usize = 32 * KIB;
/// What a cached object counts as.
pub const ENTRY_COST: usize = 128;
/// What splitting a huge page, or freeing a whole cache, counts as.
pub const SPLIT_COST: usize = MIB / 2;

// Sweeps

/// Milliseconds for which memory must go unused to be returned. A shorter cycle is Steady.
pub const TICK_MS: u64 = 2000;
/// Aged bytes that are not worth a tick's system calls. A steady program wanders over so many.
pub const LEAST_AGED: usize = MIB;
/// Allocations between two looks at the clock: at most, which makes its cost vanish. It is
/// prime, so that the sampled checker keeps in step with no rhythm of the program.
pub const LONGEST_PACE: usize = 251;
/// Milliseconds between two looks beyond which a thread looks at every other call.
pub const SLOW_PACE_MS: u64 = 100;
/// Bytes of fresh pages after which free memory is gathered. Fewer would not repay a sweep.
pub const LEAST_STEP: usize = 256 * KIB;
/// Of the bytes in use, likewise: about what may lie unused at the peak.
pub const STEP_SHARE: usize = 64;
/// Of the idle bytes returned to lower the peak: what may add to it afterwards.
pub const MARGIN_SHARE: usize = 32;

// Held

/// Bytes of huge pages that may be unwritten. With a sample's error that is within 16 MiB.
pub const HUGE_OVERDRAFT: usize = 12 * MIB;
/// Of the bytes written, likewise.
pub const HUGE_SHARE: usize = 8;
/// Bytes of such credit that can be saved up: the most that one wrong guess wastes.
pub const MAX_HUGE_CREDIT: usize = 64 * MIB;
/// Bytes in use below which the unused end of a huge page would be noticed.
pub const LEAST_HUGE_HEAP: usize = 16 * MIB;
/// Pages in a sample. It is dense if no more than that share are blank.
pub const SAMPLE_PAGES: usize = 16;
/// Fresh bytes for each of them, so that there is a verdict or two for each huge page.
pub const SAMPLE_SPACING: usize = 64 * KIB;
/// Sparse samples in a row, each of which doubles the pause: in the end one in 65 is read.
pub const MOST_SPARSE: u32 = 8;

// Placement and Room

/// Bytes from which a block is a mapping, until one is freed: glibc's highest threshold.
pub const MAP_FROM: usize = 32 * MIB;
/// Bytes from which a returned hole is unmapped, and so stops counting against `fork`.
pub const LEAST_GAP: usize = 64 * MIB;
/// Bytes that a heap grows by unasked, at most. Locked memory is paid for at once.
pub const MAX_GROWTH: usize = 4 * MIB;
/// Bytes up to which copying into a cached block costs less than a visit to the heap.
pub const MAX_GROWN_BY_MOVING: usize = 4 * KIB + 8;
/// Bytes up to which a block that loses half moves, so that it does not split a hole. What a longer
/// one leaves is mostly whole pages.
pub const MAX_SHRUNK_BY_MOVING: usize = 128 * KIB;
