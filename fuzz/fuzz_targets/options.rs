//! Any environment entry is either taken, or gets exactly one line and changes nothing.
#![no_main]

use arbitrary::Arbitrary;
use mymalloc::Options;

const NAMES: [&str; 16] = [
    "POLICY",
    "SLABS",
    "STATS",
    "OUTPUT",
    "ON_ERROR",
    "LIMIT",
    "HUGE_PAGES",
    "BACKGROUND_PURGE",
    "SNAPSHOT",
    "SNAPSHOT_AT",
    "SNAPSHOT_SIGNAL",
    "PROFILE",
    "PROFILE_AT",
    "PROFILE_INTERVAL",
    "REPORT_EVERY",
    "REPORT_DIR",
];

#[derive(Arbitrary, Debug)]
enum Entry<'a> {
    Anything(&'a [u8]),
    AnyName(&'a [u8]),
    /// The repeats reach the length limits of numbers and paths.
    Known {
        name: u8,
        repeats: u8,
        repeated: &'a [u8],
        rest: &'a [u8],
    },
    Limit {
        number: u64,
        unit: u8,
    },
}

fn state(options: &Options) -> impl PartialEq + std::fmt::Debug + use<> {
    let Options { policy, slabs, stats, on_error, limit, huge_pages, .. } = *options;
    let Options { background_purge, snapshot_at, snapshot_signal, profile_interval, .. } = *options;
    (
        (policy, slabs, stats, on_error, limit, huge_pages),
        (background_purge, snapshot_at, snapshot_signal, profile_interval),
        (options.profile_at, options.report_every_ms, options.stream),
        [&options.output, &options.snapshot, &options.profile, &options.report_dir]
            .map(|path| path.as_bytes().to_vec()),
    )
}

/// Returns whether the entry was taken.
fn apply(options: &mut Options, entry: &[u8]) -> bool {
    let (before, mut complaint) = (state(options), String::new());
    // The environment's strings end at the first NUL.
    let entry = entry.split(|&byte| byte == 0).next().unwrap();
    let is_glibcs = entry.starts_with(b"MALLOC_") || entry.starts_with(b"GLIBC_TUNABLES=");
    options.apply(entry, &mut complaint).unwrap();
    if is_glibcs {
        assert!(complaint.lines().all(|line| line.starts_with("mymalloc: ignoring ")));
    } else if !complaint.is_empty() {
        assert!(complaint.starts_with("mymalloc: ignoring MYMALLOC_"), "{complaint}");
        assert_eq!(complaint.find('\n'), Some(complaint.len() - 1), "{complaint}");
    }
    if !complaint.is_empty() || !entry.starts_with(b"MYMALLOC_") {
        assert_eq!(state(options), before);
    }
    assert!(options.limit != Some(0) && options.profile_interval != 0);
    complaint.is_empty()
}

libfuzzer_sys::fuzz_target!(|entry: Entry| {
    let mut options = Options::DEFAULT;
    match entry {
        Entry::Anything(text) => _ = apply(&mut options, text),
        Entry::AnyName(text) => _ = apply(&mut options, &[b"MYMALLOC_", text].concat()),
        Entry::Known { name, repeats, repeated, rest } => {
            let name = format!("MYMALLOC_{}=", NAMES[usize::from(name) % NAMES.len()]);
            let entry = [name.as_bytes(), &repeated.repeat(repeats.into()), rest].concat();
            apply(&mut options, &entry);
        }
        Entry::Limit { number, unit } => {
            let power = u32::from(unit % 5);
            let unit = ["", "k", " MiB", "GB", "T"][power as usize];
            let bytes = usize::try_from(u128::from(number) << (10 * power)).ok();
            let taken = apply(&mut options, format!("MYMALLOC_LIMIT={number}{unit}").as_bytes());
            assert_eq!(options.limit.filter(|_| taken), bytes.filter(|&bytes| bytes != 0));
        }
    }
});
