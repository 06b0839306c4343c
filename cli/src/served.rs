//! Noticing that a program took its memory from somewhere other than the allocator under study.

use std::path::Path;

use crate::{
    files::{self, Contents, statistics::Statistics},
    message::printable,
    units::Bytes,
};

/// A smaller process may be all code and stacks.
const LEAST_RSS: u64 = 16 << 20;
/// Less than one part in this many is almost nothing.
const PARTS: u64 = 20;

/// A sentence if mymalloc served almost nothing of the largest process, whose peak was `rss`. `paths`
/// has the statistics of all processes, among other files.
pub fn almost_nothing(paths: &[impl AsRef<Path>], rss: u64) -> Option<String> {
    let is_json = |path: &&Path| path.extension().is_some_and(|it| it == "json");
    let records =
        paths.iter().map(AsRef::as_ref).filter(is_json).flat_map(|path| match files::any(path) {
            Ok(Contents::Statistics(log)) => log.records,
            _ => Vec::new(),
        });
    judge(&records.collect::<Vec<_>>(), rss)
}

fn judge(records: &[Statistics], rss: u64) -> Option<String> {
    let largest = records.iter().max_by_key(|it| it.peak_rss_bytes);
    let told = largest.and_then(|it| it.peak_rss_bytes).unwrap_or(0);
    let (rss, heap) = (rss.max(told), records.iter().map(|it| it.peak_bytes).max().unwrap_or(0));
    if rss < LEAST_RSS || heap >= rss / PARTS {
        return None;
    }
    Some(match largest.filter(|_| told > rss / 2) {
        Some(record) => format!(
            "mymalloc served almost nothing: at most {} of the {} that {} reached",
            Bytes(heap),
            Bytes(rss),
            printable(record.origin().name())
        ),
        None => format!(
            "mymalloc may have served almost nothing: a process reached {} and left no figures, \
             so it has another allocator or ended abruptly",
            Bytes(rss)
        ),
    })
}
