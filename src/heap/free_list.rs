//! The address-sorted, doubly linked list of free blocks, kept in step with its two indexes.

use super::Policy;
use super::bins::Bins;
use super::block::{Blocks, Corrupt, Free, NONE, ensure};
use super::cards::{Cards, card_of};
use super::table::Carver;

/// A place in the list: between two blocks that are linked to each other.
#[derive(Clone, Copy)]
pub struct Gap {
    pub prev: Option<Free>,
    pub next: Option<Free>,
}

#[inline]
fn position(block: Option<Free>) -> u32 {
    block.map_or(NONE, |block| block.at)
}

#[inline(always)]
fn follow(blocks: &Blocks, link: u32) -> Result<Option<Free>, Corrupt> {
    if link == NONE { Ok(None) } else { blocks.free_at(link).map(Some) }
}

#[inline]
fn in_card(block: Option<Free>, card: usize) -> Option<Free> {
    block.filter(|block| card_of(block.at) == card)
}

pub struct FreeList {
    head: u32,
    tail: u32,
    /// The two blocks that were linked last. The next free often falls between them.
    last_joined: (u32, u32),
    /// The number of free blocks, and their granules.
    pub count: u32,
    pub granules: u32,
    policy: Policy,
    cards: Cards,
    /// Kept only under best-fit.
    bins: Bins,
}

impl FreeList {
    pub fn carve(table: &mut Carver, capacity: u32, policy: Policy) -> Self {
        let bins = Bins::carve(table, if policy == Policy::BestFit { capacity } else { 0 });
        let cards = Cards::carve(table, capacity);
        let last_joined = (NONE, NONE);
        Self { head: NONE, tail: NONE, last_joined, count: 0, granules: 0, policy, cards, bins }
    }

    pub fn copy_from(&mut self, old: &Self) {
        (self.head, self.tail) = (old.head, old.tail);
        (self.count, self.granules) = (old.count, old.granules);
        self.cards.copy_from(&old.cards);
        self.bins.copy_from(&old.bins);
    }

    pub fn clear(&mut self) {
        (self.head, self.tail, self.count, self.granules) = (NONE, NONE, 0, 0);
        self.last_joined = (NONE, NONE);
        self.cards.clear();
        self.bins.clear();
    }

    pub fn last(&self, blocks: &Blocks) -> Result<Option<Free>, Corrupt> {
        follow(blocks, self.tail)
    }

    /// The block after `block`, verified to link back to it.
    #[inline(always)]
    pub fn after(&self, blocks: &Blocks, block: Free) -> Result<Option<Free>, Corrupt> {
        let next = follow(blocks, block.next().get())?;
        let back = next.map_or(self.tail, |next| next.prev().get());
        ensure(back == block.at && next.is_none_or(|next| next.at > block.at)).map(|()| next)
    }

    /// The block before `next`, or the last one, verified to link forward to it.
    #[inline(always)]
    pub fn before(&self, blocks: &Blocks, next: Option<Free>) -> Result<Option<Free>, Corrupt> {
        let prev = follow(blocks, next.map_or(self.tail, |next| next.prev().get()))?;
        ensure(prev.map_or(self.head, |prev| prev.next().get()) == position(next)).map(|()| prev)
    }

    /// The first free block in or after the card of `at`, according to the index alone.
    #[inline(always)]
    pub fn near(&mut self, at: u32) -> Option<u32> {
        self.cards.first_from(card_of(at), 1).map(|card| self.cards.lowest(card))
    }

    /// Where a block at `at`, which is not in the list, belongs.
    #[inline(always)]
    pub fn gap_at(&mut self, blocks: &Blocks, at: u32) -> Result<Gap, Corrupt> {
        let next = if self.tail < at {
            None
        } else if (self.last_joined.0 < at) & (at < self.last_joined.1) {
            Some(blocks.free_at(self.last_joined.1)?)
        } else if self.head > at {
            Some(blocks.free_at(self.head)?)
        } else {
            let mut block = blocks.free_at(self.near(at).ok_or(Corrupt)?)?;
            while block.at < at {
                let prev = block;
                block = self.after(blocks, prev)?.ok_or(Corrupt)?;
                if block.at > at {
                    return ensure(prev.end() <= at)
                        .map(|()| Gap { prev: Some(prev), next: Some(block) });
                }
            }
            Some(block)
        };
        let prev = self.before(blocks, next)?;
        ensure(prev.is_none_or(|prev| prev.end() <= at)).map(|()| Gap { prev, next })
    }

    /// The gap that `block` would leave.
    #[inline(always)]
    pub fn around(&self, blocks: &Blocks, block: Free) -> Result<Gap, Corrupt> {
        Ok(Gap { prev: self.before(blocks, Some(block))?, next: self.after(blocks, block)? })
    }

    #[inline(always)]
    fn join(&mut self, prev: Option<Free>, next: Option<Free>) {
        self.last_joined = (position(prev), position(next));
        match prev {
            Some(prev) => prev.next().set(position(next)),
            None => self.head = position(next),
        }
        match next {
            Some(next) => next.prev().set(position(prev)),
            None => self.tail = position(prev),
        }
    }

    /// Makes `at..at + len` a free block in `gap`.
    #[inline(always)]
    pub fn insert(
        &mut self,
        blocks: &mut Blocks,
        gap: Gap,
        at: u32,
        len: u32,
    ) -> Result<Free, Corrupt> {
        let block = blocks.write_free(at, len);
        self.join(gap.prev, Some(block));
        self.join(Some(block), gap.next);
        self.count += 1;
        self.granules += len;
        self.cards.enter(at, in_card(gap.prev, card_of(at)).is_none());
        self.index_length(blocks, block).map(|()| block)
    }

    #[inline(always)]
    fn index_length(&mut self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        match self.policy {
            Policy::FirstFit => self.cards.raise(card_of(block.at), block.len),
            Policy::BestFit => {
                // Here cards serve only to find neighbours.
                self.cards.mark(card_of(block.at));
                self.bins.insert(blocks, block)?;
            }
        }
        Ok(())
    }

    /// Takes `block` out of the index by size, before its length changes.
    #[inline(always)]
    pub fn forget_length(&mut self, blocks: &Blocks, block: Free) -> Result<(), Corrupt> {
        if self.policy == Policy::BestFit { self.bins.remove(blocks, block) } else { Ok(()) }
    }

    /// Makes a block, whose length has been forgotten, reach to `end`. It keeps its place.
    #[inline(always)]
    pub fn lengthen(&mut self, blocks: &mut Blocks, block: Free, end: u32) -> Result<(), Corrupt> {
        self.granules += end - block.end();
        let block = blocks.write_free(block.at, end - block.at);
        self.index_length(blocks, block)
    }

    /// Takes `block` out from between the blocks of `gap`.
    #[inline(always)]
    pub fn remove(&mut self, blocks: &Blocks, gap: Gap, block: Free) -> Result<(), Corrupt> {
        self.forget_length(blocks, block)?;
        self.join(gap.prev, gap.next);
        self.count -= 1;
        self.granules -= block.len;
        block.unseal();
        let card = card_of(block.at);
        let (is_lowest, is_highest) =
            (in_card(gap.prev, card).is_none(), in_card(gap.next, card).is_none());
        self.cards.leave(card, is_lowest, is_highest, position(gap.next));
        Ok(())
    }

    /// Makes the bounds over the block just taken from `at` exact. The next search would
    /// otherwise come this way for nothing, unless the block was the head and needed no search.
    #[inline(always)]
    pub fn tighten(&mut self, blocks: &Blocks, gap: Gap, at: u32) -> Result<(), Corrupt> {
        if self.policy == Policy::BestFit || gap.prev.is_none() {
            return Ok(());
        }
        let (card, mut longest) = (card_of(at), 0);
        let mut link = if self.cards.bound(card) == 0 { NONE } else { self.cards.lowest(card) };
        while link != NONE && card_of(link) == card {
            let block = blocks.free_at(link)?;
            (link, longest) = (block.next().get(), longest.max(block.len));
            ensure(link.wrapping_sub(1) >= block.at)?;
        }
        self.cards.set_exactly(card, longest);
        Ok(())
    }

    /// The block that the policy picks for `need` granules. Here and in a region, only the plain
    /// allocation and free use the `_inline` forms, which keeps the code small.
    #[inline(never)]
    pub fn find(&mut self, blocks: &Blocks, need: u32) -> Result<Option<Free>, Corrupt> {
        self.find_inline(blocks, need)
    }

    #[inline(always)]
    pub fn find_inline(&mut self, blocks: &Blocks, need: u32) -> Result<Option<Free>, Corrupt> {
        if self.policy == Policy::BestFit {
            return self.bins.best_fit(blocks, need);
        }
        match follow(blocks, self.head)? {
            Some(head) if head.len < need => {
                let card = self.cards.first(need);
                self.first_fit_from(blocks, card, need)
            }
            head => Ok(head),
        }
    }

    /// The policy's next choice when `rejected` will not do.
    pub fn find_next(
        &mut self,
        blocks: &Blocks,
        rejected: Free,
        need: u32,
    ) -> Result<Option<Free>, Corrupt> {
        if self.policy == Policy::BestFit {
            return self.bins.best_fit(blocks, rejected.len + 1);
        }
        let (card, mut cursor) = (card_of(rejected.at), rejected);
        while let Some(block) = in_card(self.after(blocks, cursor)?, card) {
            if block.len >= need {
                return Ok(Some(block));
            }
            cursor = block;
        }
        let card = self.cards.next(card, need);
        self.first_fit_from(blocks, card, need)
    }

    #[inline(always)]
    fn first_fit_from(
        &mut self,
        blocks: &Blocks,
        mut candidate: Option<usize>,
        need: u32,
    ) -> Result<Option<Free>, Corrupt> {
        while let Some(card) = candidate {
            let mut block = blocks.free_at(self.cards.lowest(card))?;
            let mut longest = block.len;
            while block.len < need
                && card_of(block.next().get()) == card
                && let Some(next) = self.after(blocks, block)?
            {
                (block, longest) = (next, longest.max(next.len));
            }
            if block.len >= need {
                return Ok(Some(block));
            }
            self.cards.lower(card, longest);
            candidate = self.cards.next(card, need);
        }
        Ok(None)
    }

    /// The length of the longest free block.
    pub fn longest(&mut self, blocks: &Blocks) -> Result<u32, Corrupt> {
        if self.policy == Policy::BestFit {
            return Ok(self.bins.longest(blocks)?.map_or(0, |block| block.len));
        }
        // Each hit lengthens the best so far; halving the range keeps the searches few.
        let (mut longest, mut at_most) = (0, self.cards.highest_bound());
        while longest < at_most {
            let guess = longest + (at_most - longest).div_ceil(2);
            match self.find(blocks, guess)? {
                Some(block) => longest = block.len,
                None => at_most = guess - 1,
            }
        }
        Ok(longest)
    }

    /// Verifies that `block` follows `prev` in the list and that the indexes lead to it.
    pub fn check(&self, blocks: &Blocks, prev: Option<Free>, block: Free) -> Result<(), Corrupt> {
        ensure(position(self.around(blocks, block)?.prev) == position(prev))?;
        let card = card_of(block.at);
        ensure(in_card(prev, card).is_some() || self.cards.lowest(card) == block.at)?;
        ensure(self.cards.is_reachable(card))?;
        match self.policy {
            Policy::FirstFit => ensure(self.cards.bound(card) >= block.len),
            Policy::BestFit => {
                ensure(self.cards.bound(card) != 0).and(self.bins.check(blocks, block))
            }
        }
    }
}
