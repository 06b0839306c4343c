//! Decides which of the profiles count.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
};

use anyhow::Result;

use crate::{
    files::{
        self, MISSED_REPORTS,
        profile::{Ending, Profile, count_inherited_once},
    },
    live::watch::Observation,
};

pub struct Input {
    /// None if it was read from a process or a core file.
    pub path: Option<PathBuf>,
    pub profile: Profile,
    pub is_base: bool,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Counted,
    /// A newer file of the same process is there. Adding both would count blocks twice.
    Superseded,
    /// Its memory was gone by the time of the others.
    Ended,
}

impl Input {
    pub fn is_counted(&self) -> bool {
        self.role == Role::Counted
    }
}

pub fn read(paths: &[PathBuf], is_base: bool) -> Result<Vec<Input>> {
    let input = |path: &PathBuf| {
        Ok(Input {
            path: Some(path.clone()),
            profile: files::profile(path)?,
            is_base,
            role: Role::Counted,
        })
    };
    let mut inputs: Vec<_> = paths.iter().map(input).collect::<Result<_>>()?;
    keep_newest(&mut inputs);
    leave_out_ended(&mut inputs);
    count_inherited_once(inputs.iter_mut().filter(|it| it.is_counted()).map(|it| &mut it.profile));
    Ok(inputs)
}

/// Takes the last profile of each.
pub fn take(all: &mut [Observation]) -> Vec<Input> {
    let mut profiles: Vec<_> = all.iter_mut().filter_map(|it| it.profiles.pop()).collect();
    count_inherited_once(&mut profiles);
    let input = |profile| Input { path: None, profile, is_base: false, role: Role::Counted };
    profiles.into_iter().map(input).collect()
}

/// Whether they cover the whole runs of so many processes.
pub fn are_whole(inputs: &[Input], processes: usize) -> bool {
    inputs.iter().filter(|it| !it.is_base && it.profile.since.is_none()).count() == processes
}

fn keep_newest(inputs: &mut [Input]) {
    let mut newest_first: Vec<_> = inputs.iter_mut().collect();
    let time = |input: &Input| input.profile.origin.time.unwrap_or_default();
    newest_first.sort_by(|a, b| time(b).total_cmp(&time(a)));
    let (mut paths, mut by_pid) = (HashSet::new(), HashMap::<_, Vec<_>>::new());
    for Input { path, profile: Profile { origin, .. }, role, .. } in newest_first {
        let newer = by_pid.entry(origin.pid).or_default();
        if !paths.insert(&*path) || newer.iter().any(|&other| origin.is_same_process(other)) {
            *role = Role::Superseded;
        } else if origin.pid.is_some() {
            newer.push(&*origin);
        }
    }
}

/// While the process that has run longest goes on, the question is what the service holds now. Once
/// that has ended too, it is what each left behind, but `exec` leaves nothing.
fn leave_out_ended(inputs: &mut [Input]) {
    let mut counted: Vec<_> = inputs.iter_mut().filter(|input| input.is_counted()).collect();
    let origins = || counted.iter().map(|input| &input.profile.origin);
    let now = origins().filter_map(|origin| origin.time).fold(0.0, f64::max);
    let has_ended = |Profile { ending, origin, report_interval, .. }: &Profile| {
        let silence = origin.time.zip(*report_interval).map(|(time, every)| (now - time) / every);
        ending.is_some() || silence > Some(MISSED_REPORTS)
    };
    let span = |profile: &Profile| Some(profile.origin.time? - profile.origin.start_time?);
    let is_replaced = |profile: &Profile| profile.ending == Some(Ending::Exec);
    let programs = counted.iter().map(|input| &input.profile).filter(|it| !is_replaced(it));
    let spans = programs.filter_map(|profile| Some((span(profile)?, profile)));
    let Some((_, longest)) = spans.max_by(|a, b| a.0.total_cmp(&b.0)) else { return };
    let is_gone: &dyn Fn(&Profile) -> bool =
        if has_ended(longest) { &is_replaced } else { &has_ended };
    counted.retain(|input| is_gone(&input.profile));
    counted.into_iter().for_each(|input| input.role = Role::Ended);
}

pub fn is_base_newer(inputs: &[Input]) -> bool {
    let side = |is_base| {
        let inputs = inputs.iter().filter(move |it| it.is_counted() && it.is_base == is_base);
        inputs.map(|input| &input.profile.origin)
    };
    let bases: HashMap<_, _> = side(true).map(|origin| (origin.pid, origin)).collect();
    side(false).any(|new| {
        bases.get(&new.pid).is_some_and(|old| old.is_same_process(new) && old.time > new.time)
    })
}
