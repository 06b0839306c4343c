//! What holds for all the processes together, in plain words.

use super::{Options, account, sentence::ending};
use crate::units::{Bytes, Share};

/// On `count` processes.
pub fn paragraphs(options: &Options, count: usize) -> Vec<String> {
    let several = count > 1;
    let when = if options.is_asked { "When asked" } else { "At their fullest reading" };
    let together = account::fullest(options.service()).filter(|_| several).map(|most| {
        format!(
            "{when} they had {} together, with each shared page counted once; {} of that was \
             private to one of them.",
            Bytes(most.pss),
            Bytes(most.private)
        )
    });
    let is_limited = options.service().iter().any(|it| it.cgroup_limit.is_some());
    let unexplained = options.record.as_ref().and_then(|record| record.unexplained_peak_rss);
    let parts = [
        together,
        unexplained.map(|rss| format!("One reached {}, but left no report of it.", Bytes(rss))),
        cgroup(options).filter(|_| several || is_limited).map(|it| it.0),
        options.ending.as_ref().filter(|_| several).map(|how| ending("The program", how)),
    ];
    parts.into_iter().flatten().collect()
}

pub fn near_its_limit(options: &Options) -> Option<String> {
    cgroup(options).filter(|it| it.1).map(|it| it.0)
}

/// With whether it came near its limit.
fn cgroup(options: &Options) -> Option<(String, bool)> {
    let (charge, limit) = account::highest_charge(options.service())?;
    let room = limit.map_or("and has no limit".into(), |limit| {
        format!("{} of its limit of {}", Share(charge, limit), Bytes(limit))
    });
    let when = if options.is_asked { "" } else { " at most" };
    let text = format!(
        "The cgroup was charged {}{when}, {room}. That includes cached files, the kernel's \
         memory and any other processes in it.",
        Bytes(charge)
    );
    Some((text, limit.is_some_and(|limit| charge >= limit - limit / 5)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::record::{Record, ServiceReading};

    fn charged(mebibytes: &[u64]) -> Options {
        let reading = |&charge: &u64| ServiceReading {
            time: 0.0,
            pss: (charge - 10) << 20,
            private: (charge - 30) << 20,
            cgroup_charge: Some(charge << 20),
            cgroup_limit: Some(200 << 20),
        };
        let record =
            Record { service: mebibytes.iter().map(reading).collect(), ..Record::default() };
        Options { record: Some(record), ..Options::default() }
    }

    #[test]
    fn the_fullest_moment_is_set_against_the_cgroups_limit() {
        let text = paragraphs(&charged(&[50, 180, 60]), 2).concat();
        for part in
            ["had 170.0 MiB", "150.0 MiB of that was private", "90% of its limit of 200.0 MiB"]
        {
            assert!(text.contains(part), "{text}");
        }
        assert!(near_its_limit(&charged(&[180])).is_some());
        assert!(near_its_limit(&charged(&[100])).is_none());
    }
}
