//! All of a process's memory, by what it is for.

use std::ops::Range;

use serde::Serialize;

use super::{
    procfs::Usage,
    target::{self, Mapping, Span, Thread, length},
};

/// libc puts a guard of at most this many bytes beneath a thread's stack, which has at least as many.
const GUARD: u64 = 64 << 10;
const SHARED_MEMORY: [&str; 6] =
    ["/dev/shm/", "/run/shm/", "/SYSV", "/memfd:", "/dev/zero", "/anon_hugepage"];

#[derive(Default, Serialize)]
pub struct Footprint {
    pub heap: Usage,
    /// Side tables, descriptors, caches and samples.
    pub metadata: Usage,
    pub stacks: Usage,
    /// Code, and mapped files.
    pub files: Usage,
    pub shared: Usage,
    /// The program's own mappings, and its variables that start as zeros.
    pub anonymous: Usage,
    pub total: Usage,
    /// Its share of the pages that a cgroup counts as anonymous.
    #[serde(skip)]
    pub charged_bytes: u64,
}

/// Pages of the allocator's.
pub struct Ours {
    all: Vec<Range<u64>>,
    resident: Vec<Range<u64>>,
}

impl Ours {
    pub fn new(all: Vec<Range<u64>>, spans: &[Span]) -> Self {
        let resident = spans.iter().filter(|it| !it.is_untouched).map(|it| it.range.clone());
        Self { all, resident: resident.collect() }
    }

    pub fn resident_in(&self, range: &Range<u64>) -> u64 {
        target::within(&self.resident, range.clone()).map(|it| length(&it)).sum()
    }

    /// Takes our part out of what is `left` of a mapping, which the kernel may have merged with others.
    fn take(&self, mapping: &Range<u64>, left: &mut Usage) -> Usage {
        let bytes = |ranges| target::within(ranges, mapping.clone()).map(|it| length(&it)).sum();
        let part = Usage {
            swap_bytes: left.scaled(bytes(&self.all), length(mapping)).swap_bytes,
            ..left.scaled(bytes(&self.resident), left.rss_bytes)
        };
        *left = left.combine(part, u64::saturating_sub);
        part
    }
}

impl Footprint {
    pub fn new(
        mappings: &[(Mapping, Usage)],
        threads: &[Thread],
        heap: &Ours,
        metadata: &Ours,
    ) -> Self {
        let mut pointers: Vec<_> = threads.iter().filter_map(|it| it.stack_pointer).collect();
        pointers.sort_unstable();
        let (mut this, mut below) = (Self::default(), None);
        for &(ref mapping, mut usage) in mappings {
            this.total += usage;
            this.charged_bytes +=
                usage.scaled(usage.anonymous_bytes, usage.rss_bytes).proportional_bytes;
            this.heap += heap.take(&mapping.range, &mut usage);
            this.metadata += metadata.take(&mapping.range, &mut usage);
            let name = mapping.name.to_string_lossy();
            let is_shared_memory =
                !mapping.is_file() || SHARED_MEMORY.iter().any(|it| name.starts_with(it));
            if mapping.is_shared && is_shared_memory {
                this.shared += usage;
            } else if mapping.is_file() && !name.starts_with("/dev/zero") || name.starts_with("[v")
            {
                this.files += usage;
            } else if is_stack(mapping, below, &pointers) {
                this.stacks += usage;
            } else {
                this.anonymous += usage;
            }
            below = Some(mapping);
        }
        this
    }
}

/// The guard gives away those of threads that are running, or have ended.
fn is_stack(mapping: &Mapping, below: Option<&Mapping>, pointers: &[u64]) -> bool {
    let is_guard = |it: &Mapping| {
        let is_close = it.range.end == mapping.range.start;
        is_close && !it.is_writable && it.name.as_os_str().is_empty() && length(&it.range) <= GUARD
    };
    let pointer = pointers.get(pointers.partition_point(|&it| it < mapping.range.start));
    mapping.name.as_os_str() == "[stack]"
        || pointer.is_some_and(|it| mapping.range.contains(it))
        || below.is_some_and(is_guard) && length(&mapping.range) >= GUARD
}
