//! The index by size, for best-fit.
//!
//! Short blocks have a bin for each length. A longer bin spans an eighth of a doubling and is a
//! binary trie on the remaining bits of the length, with one node for each length present. Blocks
//! of one length form a list, newest first, whose head is the bin's root or the trie node.

use super::block::{Blocks, Corrupt, Free, Link, NONE, ensure};
use super::table::{Array, Carver};

const EXACT_BINS: u32 = 64;
const STEP_BITS: u32 = 3;

/// The bin of a length, and how many low bits its trie tells apart.
#[inline]
fn classify(len: u32) -> (usize, u32) {
    if len < EXACT_BINS {
        return (len as usize, 0);
    }
    let bits = (31 - len.leading_zeros()) - STEP_BITS;
    let doublings = bits + STEP_BITS - EXACT_BINS.ilog2();
    ((EXACT_BINS + (doublings << STEP_BITS) + (len >> bits) % (1 << STEP_BITS)) as usize, bits)
}

pub struct Bins {
    roots: Array<u32>,
    occupied: Array<u64>,
}

impl Bins {
    pub fn carve(table: &mut Carver, capacity: u32) -> Self {
        let bins = classify(capacity).0 + 1;
        Self { occupied: table.array(bins / 64 + 1), roots: table.array(bins) }
    }

    pub fn copy_from(&mut self, old: &Self) {
        self.roots.copy_from(&old.roots);
        self.occupied.copy_from(&old.occupied);
    }

    pub fn clear(&mut self) {
        (0..self.roots.len()).for_each(|bin| self.roots[bin] = NONE);
        (0..self.occupied.len()).for_each(|word| self.occupied[word] = 0);
    }

    #[inline]
    fn root(&self, bin: usize) -> Link {
        // SAFETY: the table outlives any one operation.
        unsafe { Link::new(self.roots.place(bin)) }
    }

    /// The link that holds, or would hold, the head of the list for `len`.
    #[inline(always)]
    fn list_of(&self, blocks: &Blocks, len: u32) -> Result<Link, Corrupt> {
        let (bin, mut bits) = classify(len);
        let mut link = self.root(bin);
        while bits != 0 && link.get() != NONE {
            let node = trie_node(blocks, link)?;
            if node.len == len {
                break;
            }
            bits -= 1;
            link = node.child(len >> bits & 1 != 0);
        }
        Ok(link)
    }

    #[inline(always)]
    pub fn insert(&mut self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        let list = self.list_of(blocks, block.len)?;
        block.bin_prev().set(NONE);
        block.bin_next().set(list.get());
        if list.get() != NONE {
            let old_head = blocks.free_at(list.get())?;
            ensure(old_head.len == block.len)?;
            old_head.bin_prev().set(block.at);
            inherit_children(block, old_head);
        } else if block.len >= EXACT_BINS {
            block.child(false).set(NONE);
            block.child(true).set(NONE);
        }
        list.set(block.at);
        let bin = classify(block.len).0;
        self.occupied[bin / 64] |= 1 << (bin % 64);
        Ok(())
    }

    #[inline(always)]
    pub fn remove(&mut self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        let (prev, next) = (block.bin_prev().get(), block.bin_next().get());
        let holder = match prev {
            NONE => self.list_of(blocks, block.len)?,
            _ => blocks.free_at(prev)?.bin_next(),
        };
        ensure(holder.get() == block.at)?;
        if next != NONE {
            let heir = blocks.free_at(next)?;
            ensure(heir.bin_prev().get() == block.at && heir.len == block.len)?;
            heir.bin_prev().set(prev);
            if prev == NONE {
                inherit_children(heir, block);
            }
            holder.set(next);
        } else if prev == NONE
            && block.len >= EXACT_BINS
            && let Some(leaf) = detach_leaf(blocks, block)?
        {
            inherit_children(leaf, block);
            holder.set(leaf.at);
        } else {
            holder.set(NONE);
            let bin = classify(block.len).0;
            self.occupied[bin / 64] &= !(u64::from(self.roots[bin] == NONE) << (bin % 64));
        }
        Ok(())
    }

    /// A shortest block of at least `need` granules.
    #[inline(always)]
    pub fn best_fit(&self, blocks: &Blocks, need: u32) -> Result<Option<Free>, Corrupt> {
        let (mut bin, bits) = classify(need);
        if bin >= self.roots.len() {
            return Ok(None);
        }
        if bits != 0 {
            if let Some(block) = best_in_trie(blocks, self.root(bin), need, bits)? {
                return Ok(Some(block));
            }
            bin += 1;
        }
        let mut word = bin / 64;
        let mut occupied = self.occupied[word] & (!0 << (bin % 64));
        while occupied == 0 {
            word += 1;
            if word == self.occupied.len() {
                return Ok(None);
            }
            occupied = self.occupied[word];
        }
        let bin = word * 64 + occupied.trailing_zeros() as usize;
        self.extreme_of_bin(blocks, bin, false)
    }

    pub fn longest(&self, blocks: &Blocks) -> Result<Option<Free>, Corrupt> {
        match (0..self.roots.len()).rev().find(|&bin| self.roots[bin] != NONE) {
            Some(bin) => self.extreme_of_bin(blocks, bin, true),
            None => Ok(None),
        }
    }

    #[inline(always)]
    fn extreme_of_bin(
        &self,
        blocks: &Blocks,
        bin: usize,
        longest: bool,
    ) -> Result<Option<Free>, Corrupt> {
        if bin < EXACT_BINS as usize {
            blocks.free_at(self.roots[bin]).map(Some)
        } else {
            extreme(blocks, self.root(bin), longest)
        }
    }

    /// Verifies that a search for the length of `block` leads to its list, and its place in it.
    pub fn check(&self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        let bin = classify(block.len).0;
        ensure(self.occupied[bin / 64] >> (bin % 64) & 1 != 0)?;
        match block.bin_prev().get() {
            NONE => {
                ensure(self.list_of(blocks, block.len)?.get() == block.at)?;
                let sides = if block.len >= EXACT_BINS { &[false, true][..] } else { &[] };
                for link in sides.iter().map(|&side| block.child(side)) {
                    ensure(link.get() == NONE || classify(trie_node(blocks, link)?.len).0 == bin)?;
                }
            }
            prev => ensure(blocks.free_at(prev)?.bin_next().get() == block.at)?,
        }
        match block.bin_next().get() {
            NONE => Ok(()),
            next => blocks.free_at(next).and_then(|next| {
                ensure(next.len == block.len && next.bin_prev().get() == block.at)
            }),
        }
    }
}

#[inline]
fn trie_node(blocks: &Blocks, link: Link) -> Result<Free, Corrupt> {
    let node = blocks.free_at(link.get())?;
    ensure(node.len >= EXACT_BINS).map(|()| node)
}

#[inline]
fn inherit_children(heir: Free, from: Free) {
    if from.len >= EXACT_BINS {
        heir.child(false).set(from.child(false).get());
        heir.child(true).set(from.child(true).get());
    }
}

/// The child on the given side if there is one, otherwise the other.
#[inline]
fn child_towards(node: Free, right: bool) -> Link {
    node.child(if node.child(right).get() != NONE { right } else { !right })
}

/// A path longer than a length has bits must be a cycle.
const MAX_DEPTH: u32 = u32::BITS;

/// The shortest or longest block under `link`, which lies on the outermost path.
#[inline]
fn extreme(blocks: &Blocks, mut link: Link, longest: bool) -> Result<Option<Free>, Corrupt> {
    let mut found: Option<Free> = None;
    for _ in 0..MAX_DEPTH {
        if link.get() == NONE {
            return Ok(found);
        }
        let node = trie_node(blocks, link)?;
        if found.is_none_or(|other| (node.len > other.len) == longest) {
            found = Some(node);
        }
        link = child_towards(node, longest);
    }
    Err(Corrupt)
}

#[inline]
fn detach_leaf(blocks: &Blocks, root: Free) -> Result<Option<Free>, Corrupt> {
    let mut link = child_towards(root, true);
    if link.get() == NONE {
        return Ok(None);
    }
    for _ in 0..MAX_DEPTH {
        let node = trie_node(blocks, link)?;
        let below = child_towards(node, true);
        if below.get() == NONE {
            link.set(NONE);
            return Ok(Some(node));
        }
        link = below;
    }
    Err(Corrupt)
}

/// The answer is on the path of `need`, or is the least of the last subtree passed on the right.
#[inline]
fn best_in_trie(
    blocks: &Blocks,
    mut link: Link,
    need: u32,
    mut bits: u32,
) -> Result<Option<Free>, Corrupt> {
    let (mut best, mut longer): (Option<Free>, Option<Link>) = (None, None);
    while link.get() != NONE {
        let node = trie_node(blocks, link)?;
        if node.len == need {
            return Ok(Some(node));
        }
        if node.len > need && best.is_none_or(|best| node.len < best.len) {
            best = Some(node);
        }
        bits = bits.checked_sub(1).ok_or(Corrupt)?;
        let right = need >> bits & 1 != 0;
        if !right && node.child(true).get() != NONE {
            longer = Some(node.child(true));
        }
        link = node.child(right);
    }
    let least_longer = longer.map_or(Ok(None), |subtree| extreme(blocks, subtree, false))?;
    Ok(best.into_iter().chain(least_longer).min_by_key(|block| block.len))
}
