//! Blocks that forked processes share, in a sum over those processes.
//!
//! A process's own blocks are distinct from everyone else's own. What it inherited was allocated by
//! earlier generations, and is among their own unless they have freed it or are not in the sum. So
//! for one stack, a family holds at least the most that any member inherited, plus the own blocks
//! of that member's generation and later ones. The highest such figure is taken.

use std::collections::HashMap;

use super::{Amount, Profile, Stack};

/// A stack's figure, and the inherited part of it.
type Measure = fn(&mut Stack) -> (&mut Amount, &mut Amount);

/// One process's part in a stack.
struct Member<'a> {
    generation: u32,
    stack: &'a mut Stack,
}

/// Lowers `live` and `peak`, so that plain sums over `profiles` count a shared block once. Each must
/// be of another process.
pub fn count_inherited_once<'a>(profiles: impl IntoIterator<Item = &'a mut Profile>) {
    let (mut ids, mut sharers) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
    for Profile { family, generation, modules, places, stacks, .. } in profiles {
        let Some(family) = &*family else { continue };
        let (modules, generation) = (&*modules, *generation);
        let ids: Vec<_> = (places.iter())
            .map(|place| {
                let next = ids.len();
                let module = place.module.map(|it| &modules[it]);
                *ids.entry((module, place.offset, place.script.clone())).or_insert(next)
            })
            .collect();
        for stack in stacks {
            let frames: Vec<_> = stack.places.iter().map(|&place| ids[place as usize]).collect();
            let key = (family, frames, stack.is_folded);
            sharers.entry(key).or_default().push(Member { generation, stack });
        }
    }
    for members in sharers.values_mut() {
        members.sort_by_key(|member| member.generation);
        share(members, |it| (&mut it.live, &mut it.inherited));
        share(members, |it| (&mut it.peak, &mut it.peak_inherited));
    }
}

/// Leaves each member its own, and one of them what it inherited beyond earlier generations' own.
fn share(members: &mut [Member], measure: Measure) {
    let (mut earlier, mut so_far, mut generation) = (Amount::default(), Amount::default(), None);
    let mut heir = (0, Amount::default());
    for (index, member) in members.iter_mut().enumerate() {
        if generation.replace(member.generation) != Some(member.generation) {
            earlier = so_far;
        }
        let (all, inherited) = measure(member.stack);
        let inherited = std::mem::take(inherited);
        *all = less(*all, inherited);
        so_far.add(*all);
        if less(inherited, earlier).bytes > heir.1.bytes {
            heir = (index, less(inherited, earlier));
        }
    }
    let (all, inherited) = measure(members[heir.0].stack);
    all.add(heir.1);
    *inherited = heir.1;
}

fn less(amount: Amount, other: Amount) -> Amount {
    Amount {
        blocks: amount.blocks.saturating_sub(other.blocks),
        bytes: amount.bytes.saturating_sub(other.bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each member is a generation, its own bytes and those that it inherited.
    fn sum(members: &[(u32, u64, u64)]) -> u64 {
        let (amount, none) = (|bytes| Amount { blocks: bytes, bytes }, Amount::default());
        let stack = |&(_, own, inherited): &(u32, u64, u64)| Stack {
            places: Vec::new(),
            total: none,
            live: amount(own + inherited),
            peak: none,
            inherited: amount(inherited),
            peak_inherited: none,
            is_folded: false,
        };
        let mut stacks: Vec<_> = members.iter().map(stack).collect();
        let mut members: Vec<_> = (members.iter().zip(&mut stacks))
            .map(|(member, stack)| Member { generation: member.0, stack })
            .collect();
        share(&mut members, |it| (&mut it.live, &mut it.inherited));
        stacks.iter().map(|stack| stack.live.bytes).sum()
    }

    #[test]
    fn a_shared_block_counts_once_whoever_still_has_it() {
        assert_eq!(sum(&[(0, 50, 0), (1, 8, 50), (1, 8, 50)]), 66);
        assert_eq!(sum(&[(0, 0, 0), (1, 8, 50), (1, 8, 50)]), 66, "the parent has freed it");
        assert_eq!(sum(&[(1, 8, 20), (1, 8, 50)]), 66, "the parent is not in the sum");
        assert_eq!(sum(&[(0, 50, 0), (1, 5, 50), (2, 1, 55)]), 56);
        assert_eq!(sum(&[(2, 8, 50)]), 58);
    }
}
