//! Which blocks point to which, and which of them are lost. Nothing here recurses.

use super::room;

/// So many blocks can be numbered, and so many words of lists.
pub const MOST: usize = (SEVERAL - 1) as usize;
const SEVERAL: u32 = 1 << 31;
const NONE: u32 = u32::MAX;

#[derive(Default)]
pub struct Graph {
    /// For each block: `NONE`, the one block that it points to, or `SEVERAL` plus an index into `lists`.
    links: Vec<u32>,
    /// Each is a length, and then so many blocks.
    lists: Vec<u32>,
    /// That of the next block, so far.
    link: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Loss {
    /// No other block points to it.
    Direct,
    /// It stands for a cycle that no block outside points to.
    Cycle,
    Indirect,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum State {
    Unseen,
    Seen,
    /// A search began there, and for the second came back to it.
    Candidate,
    CandidateInCycle,
    Settled,
}

impl Graph {
    pub fn with_capacity(blocks: usize) -> Self {
        Self { links: room::array(blocks), lists: room::array(blocks), link: None }
    }

    /// Adds a pointer of the next block's.
    #[inline(always)]
    pub fn add_pointer(&mut self, target: u32) {
        match self.link {
            _ if target as usize == self.links.len() => {}
            None => self.link = Some(target),
            Some(only @ ..SEVERAL) => {
                self.link = Some(SEVERAL | self.lists.len() as u32);
                self.lists.extend([2, only, target]);
            }
            Some(list) => {
                let length = &mut self.lists[(list - SEVERAL) as usize];
                *length = length.wrapping_add(1);
                self.lists.push(target);
            }
        }
    }

    #[inline(always)]
    pub fn end_block(&mut self) {
        self.links.push(self.link.take().unwrap_or(NONE));
    }

    /// False if there were too many pointers to number.
    pub fn is_whole(&self) -> bool {
        self.lists.len() <= MOST
    }

    #[inline(always)]
    fn targets(&self, block: u32) -> &[u32] {
        match &self.links[block as usize] {
            &NONE => &[],
            only @ ..SEVERAL => std::slice::from_ref(only),
            list => {
                let start = (list - SEVERAL) as usize + 1;
                &self.lists[start..start + self.lists[start - 1] as usize]
            }
        }
    }

    /// Shows `visit` each block that the `roots` do not lead to, once. The indirect losses that hang
    /// from a block come right after it.
    pub fn each_lost(&self, roots: &[u32], mut visit: impl FnMut(u32, Loss)) {
        let (mut states, mut pending) = (room::array(self.links.len()), Vec::new());
        states.resize(self.links.len(), State::Unseen);
        for &root in roots {
            if std::mem::replace(&mut states[root as usize], State::Settled) != State::Settled {
                self.spread(root, State::Settled, &mut states, &mut pending, drop);
            }
        }
        // Whatever leads to a candidate from outside its cycle is seen from a later one. So taken in
        // reverse, those that are still unsettled have nothing that leads to them.
        for block in 0..states.len() as u32 {
            if states[block as usize] == State::Unseen {
                states[block as usize] = State::Candidate;
                if self.spread(block, State::Seen, &mut states, &mut pending, drop) {
                    states[block as usize] = State::CandidateInCycle;
                }
            }
        }
        for block in (0..states.len() as u32).rev() {
            let loss = match states[block as usize] {
                State::Candidate => Loss::Direct,
                State::CandidateInCycle => Loss::Cycle,
                _ => continue,
            };
            states[block as usize] = State::Settled;
            visit(block, loss);
            let beneath = |it| visit(it, Loss::Indirect);
            self.spread(block, State::Settled, &mut states, &mut pending, beneath);
        }
    }

    /// Raises to `state` all that `origin` leads to through lower ones. True if it leads to itself.
    #[inline(always)]
    fn spread(
        &self,
        origin: u32,
        state: State,
        states: &mut [State],
        pending: &mut Vec<u32>,
        mut visit: impl FnMut(u32),
    ) -> bool {
        let (mut has_returned, mut next) = (false, Some(origin));
        while let Some(block) = next.take().or_else(|| pending.pop()) {
            for &target in self.targets(block) {
                has_returned |= target == origin;
                if states[target as usize] < state {
                    states[target as usize] = state;
                    visit(target);
                    if let Some(other) = next.replace(target) {
                        pending.push(other);
                    }
                }
            }
        }
        has_returned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of all graphs of four blocks, the first of which may be a root.
    #[test]
    fn losses_are_those_that_the_transitive_closure_gives() {
        const N: usize = 4;
        for code in 0..1_u32 << (N * (N - 1) + 1) {
            let (mut graph, mut leads, mut bits) = (Graph::default(), [[false; N]; N], code >> 1);
            for (from, row) in leads.iter_mut().enumerate() {
                for to in (0..N).filter(|&to| to != from) {
                    (row[to], bits) = (bits & 1 != 0, bits >> 1);
                    row[to].then(|| graph.add_pointer(to as u32));
                }
                graph.end_block();
            }
            for (via, from, to) in (0..N * N * N).map(|it| (it / N / N, it / N % N, it % N)) {
                leads[from][to] |= leads[from][via] && leads[via][to];
            }
            let (roots, mut lost, mut head) = (&[0][..code as usize & 1], Vec::new(), 0);
            graph.each_lost(roots, |block, loss| {
                let block = block as usize;
                lost.push(block);
                if loss == Loss::Indirect {
                    return assert!(leads[head][block], "{code}");
                }
                head = block;
                assert!((0..N).all(|other| !leads[other][block] || leads[block][other]), "{code}");
                assert_eq!(loss == Loss::Cycle, leads[block][block], "{code}");
            });
            lost.sort_unstable();
            let expected = (0..N).filter(|&it| roots.is_empty() || it != 0 && !leads[0][it]);
            assert_eq!(lost, expected.collect::<Vec<_>>(), "{code}");
        }
    }

    #[test]
    fn a_long_list_needs_no_stack() {
        const LENGTH: u32 = 300_000;
        let (mut graph, mut losses) = (Graph::default(), Vec::new());
        for block in 0..LENGTH {
            block.checked_sub(1).inspect(|&lower| graph.add_pointer(lower));
            graph.end_block();
        }
        graph.each_lost(&[LENGTH / 2], |block, loss| losses.push((block, loss)));
        assert_eq!((losses.len() as u32, losses[0]), (LENGTH / 2 - 1, (LENGTH - 1, Loss::Direct)));
        assert!(losses[1..].iter().all(|it| it.1 == Loss::Indirect));
    }
}
