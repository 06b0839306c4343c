//! A binary tree of upper bounds, for the few lengths that are too great for the wide one.

use super::table::{Array, Carver};

pub struct LongBounds {
    /// The root is at 1, the children of `n` at `2 n` and `2 n + 1`, and the leaves in the upper
    /// half. A bound may stay too high until a search passes it.
    nodes: Array<u32>,
}

impl LongBounds {
    /// With the leaves up to and including `last`.
    pub fn carve(table: &mut Carver, last: usize) -> Self {
        Self { nodes: table.array(2 * (last + 1).next_power_of_two()) }
    }

    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    pub fn copy_from(&mut self, old: &Self) {
        for leaf in 0..old.leaves() {
            match old.nodes[old.leaves() + leaf] {
                0 => {}
                bound => self.set(leaf, bound as usize),
            }
        }
    }

    pub fn clear(&mut self) {
        self.nodes.clear();
    }

    #[inline(never)]
    pub fn set(&mut self, leaf: usize, bound: usize) {
        let mut node = self.leaves() + leaf;
        self.nodes[node] = bound as u32;
        while node > 1 && self.nodes[node / 2] < bound as u32 {
            node /= 2;
            self.nodes[node] = bound as u32;
        }
    }

    /// No leaf is greater than this.
    pub fn highest(&self) -> usize {
        self.nodes[1] as usize
    }

    /// Whether a search for `need` would come to `leaf`.
    pub fn leads_to(&self, leaf: usize, need: usize) -> bool {
        let node = self.leaves() + leaf;
        (0..=node.ilog2()).all(|up| self.nodes[node >> up] as usize >= need)
    }

    /// The first leaf from `leaf` on that is at least `need`.
    pub fn from(&mut self, leaf: usize, need: usize) -> Option<usize> {
        let mut node = Some(self.leaves() + leaf).filter(|&node| node < self.nodes.len())?;
        loop {
            if self.nodes[node] as usize >= need {
                if node >= self.leaves() {
                    return Some(node - self.leaves());
                }
                node *= 2;
            } else {
                while node % 2 == 1 {
                    node = Some(node / 2).filter(|&parent| parent != 0)?;
                    self.nodes[node] = self.nodes[2 * node].max(self.nodes[2 * node + 1]);
                }
                node += 1;
            }
        }
    }
}
