//! Adds the profiles up by site, less the base and what is ignored.

use std::{cmp::Reverse, collections::BTreeMap};

use regex_lite::Regex;

use super::{Args, Input};
use crate::{
    files::profile::{Amount, Stack},
    stacks::{Named, by_site},
    symbols::{Frame, Site, Symbols},
};

pub struct Lists {
    pub live: List,
    pub allocated: List,
    /// Unless it is unknown, or no different from `live`, or there is a base.
    pub peak: Option<List>,
    /// The `--ignore` patterns that left nothing out.
    pub idle_patterns: Vec<String>,
}

/// With a base, all figures are changes.
pub struct List {
    pub bytes: i128,
    pub ignored_bytes: i128,
    /// The largest first.
    pub rows: Vec<Row>,
}

pub struct Row {
    pub site: Site,
    pub bytes: i128,
    pub blocks: i128,
}

impl Lists {
    pub fn new(inputs: &[Input], args: &Args, symbols: &mut Symbols) -> Self {
        let counted = || inputs.iter().filter(|input| input.is_counted());
        let named: Vec<_> = counted()
            .map(|input| (Named::new(&input.profile, symbols), if input.is_base { -1 } else { 1 }))
            .collect();
        let mut filter = Filter(args.ignore.iter().map(|pattern| (pattern, false)).collect());
        let mut list = |measure| List::new(&named, measure, args.depth.get(), &mut filter);
        let shows_peak = counted().all(|input| input.profile.has_peak && !input.is_base)
            && !counted().all(|input| input.profile.is_of_peak());
        Self {
            live: list(|stack| stack.live),
            allocated: list(|stack| stack.total),
            peak: shows_peak.then(|| list(|stack| stack.peak)),
            idle_patterns: filter.0.iter().filter(|it| !it.1).map(|it| it.0.to_string()).collect(),
        }
    }
}

impl List {
    /// Each profile comes with the sign that it counts by.
    fn new(
        profiles: &[(Named, i128)],
        measure: fn(&Stack) -> Amount,
        depth: usize,
        filter: &mut Filter,
    ) -> Self {
        let mut sums: BTreeMap<Site, (i128, i128)> = BTreeMap::new();
        let mut ignored_bytes = 0;
        for (profile, sign) in profiles {
            let kept = profile.stacks(measure).filter(|(frames, amount)| {
                let is_ignored = filter.matches(frames);
                ignored_bytes += if is_ignored { sign * i128::from(amount.bytes) } else { 0 };
                !is_ignored
            });
            for (site, amount) in by_site(kept, depth) {
                let (bytes, blocks) = sums.entry(site).or_default();
                *bytes += sign * i128::from(amount.bytes);
                *blocks += sign * i128::from(amount.blocks);
            }
        }
        let rows = sums.into_iter().map(|(site, (bytes, blocks))| Row { site, bytes, blocks });
        let mut rows: Vec<_> = rows.filter(|row| row.bytes != 0).collect();
        rows.sort_by_key(|row| Reverse(row.bytes));
        Self { bytes: rows.iter().map(|row| row.bytes).sum(), ignored_bytes, rows }
    }
}

/// The patterns, each with whether it has matched.
struct Filter<'a>(Vec<(&'a Regex, bool)>);

impl Filter<'_> {
    fn matches(&mut self, stack: &[&Frame]) -> bool {
        let mut is_ignored = false;
        for (pattern, has_matched) in &mut self.0 {
            // The program's own file name is in every stack, so it counts only where it is shown.
            let matches = stack.iter().any(|frame| {
                frame.function.as_ref().is_some_and(|name| pattern.is_match(name))
                    || pattern.is_match(&frame.position)
                    || frame.is_in_library() && pattern.is_match(&frame.module)
            });
            *has_matched |= matches;
            is_ignored |= matches;
        }
        is_ignored
    }
}
