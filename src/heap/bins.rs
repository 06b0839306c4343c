//! The index by size, for best-fit.
//!
//! Short blocks have a bin for each length. A longer bin spans an eighth of a doubling and is a
//! binary trie on the remaining bits of the length, with one node for each length present. Blocks
//! of one length form a list, newest first, whose head is the bin's root or the trie node.

use super::block::{Blocks, Corrupt, Free, Link, NONE, ensure};
use super::block_map::BlockMap;
use super::index::{Found, Index};
use super::table::{Array, Carver};

/// Lengths below 32 granules always have a bin each, and up to 32 KiB if the table has the room.
const EXACT_BINS: (usize, usize) = (32, 2048);
/// A region affords an exact bin for about so many granules.
const GRANULES_PER_BIN: usize = 512;
const STEP_BITS: u32 = 3;

pub struct Bins {
    roots: Array<u32>,
    occupied: Array<u64>,
    /// One bit for each word of `occupied` that is not zero.
    summary: u64,
    /// Lengths below this power of two have a bin each.
    exact: usize,
}

/// The bin of a length, and how many low bits its trie tells apart.
#[inline(always)]
fn classify(len: usize, exact: usize) -> (usize, u32) {
    if len < exact {
        return (len, 0);
    }
    let bits = (len | EXACT_BINS.0).ilog2() - STEP_BITS;
    let doublings = (bits + STEP_BITS - exact.trailing_zeros()) as usize;
    (exact + (doublings << STEP_BITS) + (len >> bits) % (1 << STEP_BITS), bits)
}

impl Bins {
    pub fn carve(table: &mut Carver, capacity: usize) -> Self {
        let exact =
            (capacity / GRANULES_PER_BIN).next_power_of_two().clamp(EXACT_BINS.0, EXACT_BINS.1);
        let bins = classify(capacity.max(exact), exact).0 + 1;
        Self { occupied: table.array(bins / 64 + 1), roots: table.array(bins), summary: 0, exact }
    }

    /// Whether a length has the same bin in both.
    pub fn is_like(&self, other: &Self) -> bool {
        self.exact == other.exact
    }

    pub fn copy_from(&mut self, old: &Self) {
        self.roots.copy_from(&old.roots);
        self.occupied.copy_from(&old.occupied);
        self.summary = old.summary;
    }

    #[inline(always)]
    fn root(&self, bin: usize) -> Link {
        // SAFETY: the table outlives any one operation.
        unsafe { Link::new(self.roots.place(bin)) }
    }

    #[inline(always)]
    fn mark_occupied(&mut self, bin: usize) {
        self.occupied[bin / 64] |= 1 << (bin % 64);
        self.summary |= 1 << (bin / 64);
    }

    #[inline(always)]
    fn mark_empty(&mut self, bin: usize) {
        self.occupied[bin / 64] &= !(1 << (bin % 64));
        self.summary &= !(u64::from(self.occupied[bin / 64] == 0) << (bin / 64));
    }

    /// The first bin from `bin` on that holds a block.
    #[inline(always)]
    fn occupied_from(&self, bin: usize) -> Option<usize> {
        match self.occupied[bin / 64] >> (bin % 64) {
            0 => {
                let above = Some(self.summary & (!1 << (bin / 64))).filter(|&words| words != 0)?;
                let word = above.trailing_zeros() as usize;
                Some(word * 64 + self.occupied[word].trailing_zeros() as usize)
            }
            bins => Some(bin + bins.trailing_zeros() as usize),
        }
    }

    /// The link that holds, or would hold, the head of the list for `len`.
    #[inline(always)]
    fn list_of(&self, blocks: &Blocks, len: usize) -> Result<Link, Corrupt> {
        if len < self.exact { Ok(self.root(len)) } else { self.list_in_shared_bin(blocks, len) }
    }

    #[inline(never)]
    fn list_in_shared_bin(&self, blocks: &Blocks, len: usize) -> Result<Link, Corrupt> {
        let (bin, bits) = classify(len, self.exact);
        list_in_trie(blocks, self.root(bin), len, bits)
    }

    /// Gives `block` its place in a trie, which is that of `head` if there is one.
    #[inline(always)]
    fn insert_node(&mut self, block: Free, head: Option<Free>) {
        for side in [false, true] {
            block.child(side).set(head.map_or(NONE, |head| head.child(side).get()));
        }
        self.mark_occupied(classify(block.len, self.exact).0);
    }

    /// Takes the head of a list out of its trie. `heir` is the next of its length.
    #[inline(never)]
    fn remove_node(&mut self, blocks: &Blocks, at: usize, heir: usize) -> Result<(), Corrupt> {
        let block = blocks.unverified(at);
        let (bin, bits) = classify(block.len, self.exact);
        let holder = list_in_trie(blocks, self.root(bin), block.len, bits)?;
        ensure(holder.get() == at)?;
        let heir = if heir == NONE { detach_leaf(blocks, block)? } else { heir };
        if heir != NONE {
            inherit_children(blocks.unverified(heir), block);
        }
        holder.set(heir);
        if self.root(bin).get() == NONE {
            self.mark_empty(bin);
        }
        Ok(())
    }

    /// A shortest block of at least `need` granules, a length that shares its bin.
    #[inline(never)]
    fn find_shared(&self, blocks: &Blocks, need: usize) -> Found {
        let (bin, bits) = classify(need, self.exact);
        if bin >= self.roots.len() {
            return Ok(NONE);
        }
        match best_in_trie(blocks, self.root(bin), need, bits)? {
            NONE => self
                .occupied_from(bin + 1)
                .map_or(Ok(NONE), |bin| self.extreme_of(blocks, bin, false)),
            at => Ok(at),
        }
    }

    #[inline(always)]
    fn extreme_of(&self, blocks: &Blocks, bin: usize, longest: bool) -> Found {
        if bin < self.exact {
            Ok(self.root(bin).get())
        } else {
            extreme(blocks, self.root(bin), longest)
        }
    }
}

impl Index for Bins {
    /// The link that holds the head of the list for a length. A head that it names is sound.
    type Slot = (Link, Blocks);
    const PREFERS_SHORTER: bool = true;

    #[inline(always)]
    fn find(&mut self, blocks: &Blocks, _: &BlockMap, need: usize) -> Found {
        if need >= self.exact {
            return self.find_shared(blocks, need);
        }
        self.occupied_from(need).map_or(Ok(NONE), |bin| self.extreme_of(blocks, bin, false))
    }

    fn find_next(&mut self, blocks: &Blocks, map: &BlockMap, rejected: Free, _: usize) -> Found {
        self.find(blocks, map, rejected.len + 1)
    }

    #[inline(always)]
    fn admit(&mut self, blocks: &Blocks, _: usize, len: usize) -> Result<Self::Slot, Corrupt> {
        self.list_of(blocks, len).map(|list| (list, *blocks))
    }

    #[inline(always)]
    fn attach(&mut self, (list, blocks): Self::Slot, block: Free) {
        let next = list.get();
        list.set(block.at);
        block.bin_prev().set(NONE);
        block.bin_next().set(next);
        let head = (next != NONE).then(|| blocks.unverified(next));
        head.inspect(|head| head.bin_prev().set(block.at));
        if block.len >= self.exact {
            self.insert_node(block, head);
        } else if next == NONE {
            self.mark_occupied(block.len);
        }
    }

    #[inline(always)]
    fn remove(&mut self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        let (prev, next) = (block.bin_prev().get(), block.bin_next().get());
        if next != NONE {
            let heir = blocks.free_at(next)?;
            ensure(heir.bin_prev().get() == block.at && heir.len == block.len)?;
            heir.bin_prev().set(prev);
        }
        let holder = match prev {
            NONE if block.len >= self.exact => return self.remove_node(blocks, block.at, next),
            NONE => self.root(block.len),
            _ => blocks.free_at(prev)?.bin_next(),
        };
        ensure(holder.get() == block.at)?;
        holder.set(next);
        if prev == NONE && next == NONE {
            self.mark_empty(block.len);
        }
        Ok(())
    }

    fn longest(&mut self, blocks: &Blocks, _: &BlockMap) -> Result<usize, Corrupt> {
        let Some(word) = self.summary.checked_ilog2().map(|word| word as usize) else {
            return Ok(0);
        };
        let bin = word * 64 + (self.occupied[word] | 1).ilog2() as usize;
        Ok(blocks.hole_at(self.extreme_of(blocks, bin, true)?)?.len)
    }

    fn check(&self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        let bin_of = |block: Free| classify(block.len, self.exact).0;
        let bin = bin_of(block);
        ensure(self.occupied[bin / 64] >> (bin % 64) & self.summary >> (bin / 64) & 1 != 0)?;
        match block.bin_prev().get() {
            NONE => {
                ensure(self.list_of(blocks, block.len)?.get() == block.at)?;
                let sides = if block.len >= self.exact { &[false, true][..] } else { &[] };
                for link in sides.iter().map(|&side| block.child(side)) {
                    ensure(link.get() == NONE || bin_of(trie_node(blocks, link)?) == bin)?;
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

    fn clear(&mut self) {
        self.roots.clear();
        self.occupied.clear();
        self.summary = 0;
    }
}

#[inline(always)]
fn list_in_trie(
    blocks: &Blocks,
    mut link: Link,
    len: usize,
    mut bits: u32,
) -> Result<Link, Corrupt> {
    while link.get() != NONE {
        let node = trie_node(blocks, link)?;
        if node.len == len {
            break;
        }
        bits = bits.checked_sub(1).ok_or(Corrupt)?;
        link = node.child(len >> bits & 1 != 0);
    }
    Ok(link)
}

#[inline]
fn trie_node(blocks: &Blocks, link: Link) -> Result<Free, Corrupt> {
    let node = blocks.hole_at(link.get())?;
    ensure(node.len >= EXACT_BINS.0).map(|()| node)
}

#[inline]
fn inherit_children(heir: Free, from: Free) {
    heir.child(false).set(from.child(false).get());
    heir.child(true).set(from.child(true).get());
}

/// The child on the given side if there is one, otherwise the other.
#[inline]
fn child_towards(node: Free, right: bool) -> Link {
    node.child(if node.child(right).get() != NONE { right } else { !right })
}

/// A path longer than a length has bits must be a cycle.
const MAX_DEPTH: u32 = u32::BITS;

/// The shortest or longest block under `link`, which lies on the outermost path.
#[inline(never)]
fn extreme(blocks: &Blocks, mut link: Link, longest: bool) -> Found {
    let (mut found, mut len) = (NONE, if longest { 0 } else { usize::MAX });
    for _ in 0..MAX_DEPTH {
        if link.get() == NONE {
            return Ok(found);
        }
        let node = trie_node(blocks, link)?;
        if (node.len > len) == longest {
            (found, len) = (node.at, node.len);
        }
        link = child_towards(node, longest);
    }
    Err(Corrupt)
}

#[inline(always)]
fn detach_leaf(blocks: &Blocks, root: Free) -> Found {
    let mut link = child_towards(root, true);
    if link.get() == NONE {
        return Ok(NONE);
    }
    for _ in 0..MAX_DEPTH {
        let node = trie_node(blocks, link)?;
        let below = child_towards(node, true);
        if below.get() == NONE {
            link.set(NONE);
            return Ok(node.at);
        }
        link = below;
    }
    Err(Corrupt)
}

/// The answer is on the path of `need`, or is the least of the last subtree passed on the right.
#[inline(always)]
fn best_in_trie(blocks: &Blocks, mut link: Link, need: usize, mut bits: u32) -> Found {
    let (mut best, mut best_len, mut longer) = (NONE, usize::MAX, None);
    while link.get() != NONE {
        let node = trie_node(blocks, link)?;
        if node.len == need {
            return Ok(node.at);
        }
        if node.len > need && node.len < best_len {
            (best, best_len) = (node.at, node.len);
        }
        bits = bits.checked_sub(1).ok_or(Corrupt)?;
        let right = need >> bits & 1 != 0;
        if !right && node.child(true).get() != NONE {
            longer = Some(node.child(true));
        }
        link = node.child(right);
    }
    let other = longer.map_or(Ok(NONE), |subtree| extreme(blocks, subtree, false))?;
    Ok(if other != NONE && blocks.unverified(other).len < best_len { other } else { best })
}
