//! Puts what was read of running processes, or of a core file, into the form of what files tell.

use std::collections::BTreeMap;

use anyhow::Result;

use super::process::{Asked, Process};
use crate::{
    files::{Origin, profile::Profile},
    live::{
        change::Change,
        watch::{Look, Observation},
    },
    run::record::{self, Ending, Record, ServiceReading},
};

pub fn convert(all: Vec<Observation>) -> Result<(Vec<Process>, Record)> {
    let mut record = Record { service: service(&all), ..Record::default() };
    let mut processes = Vec::new();
    for mut observation in all {
        let statistics = observation.looks.iter().map(|it| it.account.statistics());
        let mut statistics = statistics.collect::<Result<Vec<_>>>()?;
        // The curves are drawn at the times of the rounds, like all that is set beside them.
        for (record, look) in statistics.iter_mut().zip(&observation.looks) {
            record.time = if look.account.memory.is_some() { Some(look.time) } else { record.time };
        }
        let last = &statistics[statistics.len() - 1];
        let (origin, memory) = (last.origin(), observation.last().memory.as_ref());
        let ending = last.signal.map_or(Ending::Running, Ending::Killed);
        let readings = observation.looks.iter().filter_map(reading).collect();
        let seen = record::Process { ending, peak_rss: 0, readings };
        record.processes.extend(origin.pid.map(|pid| (pid, seen)));
        let own = memory.map(|it| [it.heap, it.stacks, it.anonymous].map(|it| it.private_bytes));
        let asked = Asked {
            is_core: memory.is_none(),
            has_ended: observation.has_ended,
            own_bytes: own.map_or(0, |parts| parts.iter().sum()),
            change: Change::of(&observation),
            contents: observation.looks.pop().map(|it| it.account.contents).unwrap_or_default(),
        };
        let when = asked.when();
        let restate = |mut profile: Profile| {
            (profile.origin.start_time, profile.moment) = (origin.start_time, when.into());
            profile
        };
        // Samples that began late began with none.
        if let [first, _, ..] = &observation.profiles[..]
            && let Some(since) = first.since
        {
            let origin = Origin { time: Some(since), ..first.origin.clone() };
            let none = Profile { since: first.since, ..Profile::empty(origin, first.interval) };
            observation.profiles.insert(0, none);
        }
        observation.snapshot.iter_mut().for_each(|it| it.header.moment = when);
        processes.push(Process {
            profiles: observation.profiles.into_iter().map(restate).collect(),
            snapshots: observation.snapshot.into_iter().collect(),
            asked: Some(asked),
            origin,
            statistics,
            ..Process::default()
        });
    }
    Ok((processes, record))
}

/// It leaves out mymalloc's tables, which grow with the samples.
fn reading(look: &Look) -> Option<record::Reading> {
    let memory = look.account.memory.as_ref()?;
    Some(record::Reading {
        time: look.time,
        rss: memory.total.rss_bytes,
        pss: memory.total.proportional_bytes,
        private: memory.total.private_bytes,
        stacks: memory.stacks.rss_bytes,
        files: memory.files.rss_bytes,
        shared: memory.shared.rss_bytes,
        anonymous: memory.anonymous.rss_bytes + memory.heap.rss_bytes,
    })
}

/// Of the last round in which each was seen.
fn service(all: &[Observation]) -> Vec<ServiceReading> {
    let mut rounds = BTreeMap::<u64, ServiceReading>::new();
    for Look { time, account } in all.iter().filter_map(|it| it.looks.last()) {
        let Some(memory) = &account.memory else { continue };
        let round = rounds.entry(time.to_bits()).or_default();
        round.time = *time;
        round.pss += memory.total.proportional_bytes;
        round.private += memory.total.private_bytes;
        if let Some(group) = account.cgroup.as_ref().filter(|_| round.cgroup_limit.is_none()) {
            round.cgroup_charge = Some(group.charged_bytes);
            round.cgroup_limit = group.limit_bytes;
        }
    }
    rounds.into_values().collect()
}
