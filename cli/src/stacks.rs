//! A profile's stacks with their frames named, and their sums by site.

use std::{cmp::Reverse, collections::HashMap, rc::Rc};

use crate::{
    files::profile::{Amount, Place, Profile, Stack},
    symbols::{Frame, Site, Symbols},
};

/// A stack, innermost frame first, and what it accounts for.
pub type Weighed<'a> = (Vec<&'a Frame>, Amount);

pub struct Named<'a> {
    pub profile: &'a Profile,
    /// For each of the profile's places.
    pub frames: Vec<Rc<[Frame]>>,
}

impl<'a> Named<'a> {
    pub fn new(profile: &'a Profile, symbols: &mut Symbols) -> Self {
        profile.origin.pid.into_iter().for_each(|pid| symbols.consult(pid));
        let name = |&Place { module, offset, ref script }| match module {
            Some(index) => symbols.frames(&profile.modules[index], offset),
            None => [symbols.generated_frame(profile.origin.pid, offset, script.as_ref())].into(),
        };
        Self { profile, frames: profile.places.iter().map(name).collect() }
    }

    /// The stacks for which `measure` is not nothing.
    pub fn stacks(&self, measure: fn(&Stack) -> Amount) -> impl Iterator<Item = Weighed<'_>> {
        self.profile.stacks.iter().filter(move |stack| measure(stack).bytes > 0).map(move |stack| {
            let frames = stack.places.iter().flat_map(|&place| &*self.frames[place as usize]);
            (frames.collect(), measure(stack))
        })
    }
}

/// The sums for sites of `depth` frames, the largest first.
pub fn by_site<'a>(
    stacks: impl IntoIterator<Item = Weighed<'a>>,
    depth: usize,
) -> Vec<(Site, Amount)> {
    let mut sums: HashMap<Site, Amount> = HashMap::new();
    for (frames, amount) in stacks {
        sums.entry(Site::of(&frames, depth)).or_default().add(amount);
    }
    let mut sites: Vec<_> = sums.into_iter().collect();
    sites.sort_by(|a, b| (Reverse(a.1.bytes), &a.0).cmp(&(Reverse(b.1.bytes), &b.0)));
    sites
}
