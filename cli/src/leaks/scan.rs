//! Reads a target that holds still, and finds its lost blocks.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{
    blocks::Blocks,
    graph::Graph,
    groups::{Grouper, Leaks},
    reader::Reader,
    records::{Inventory, StackTable},
    roots::Roots,
    sources::Sources,
    threads::RED_ZONE,
};
use crate::live::{Subject, guarded, heap::Heap, pause::Pause, target::Thread};

/// `waiter` is the thread that waits to be scanned, if there is one. So many lost blocks of each
/// group have their first bytes `shown`.
pub fn scan(subject: &Subject, waiter: Option<Thread>, shown: usize) -> Result<Leaks> {
    let (target, facts) = (subject.target, subject.leak_facts()?);
    let allocator = subject.library().unwrap_or_default();
    let spared = waiter.as_ref().map(|it| it.id);
    let pause = subject.process.map(|it| Pause::begin(it.pid, spared, allocator)).transpose()?;
    let mut threads = pause.as_ref().map_or_else(|| target.threads(), |it| it.threads.clone());
    for thread in &mut threads {
        ensure!(thread.stack_pointer.is_some(), "the registers of its machine are unknown");
        thread.stack_pointer = thread.stack_pointer.map(|it| it.saturating_sub(RED_ZONE));
    }
    threads.extend(waiter);

    let (heap, written) = (Heap::read(target, &subject.layout)?, target.written()?);
    let (guarded, table) = (guarded::live(target, facts)?, StackTable::of(subject)?);
    let inventory = Inventory::take(subject, &heap, &guarded, &written)?;
    let blocks = &inventory.blocks;
    let checker = guarded.into_iter().map(|it| it.room).chain([table.memory()]).collect();
    let roots =
        Roots { subject, facts, heap: &heap, checker, threads: &threads, written: &written };
    let roots = roots.search(&inventory)?;

    let mut reader = Reader::new(target, &written);
    let graph = pointers_between(blocks, &mut reader);
    ensure!(graph.is_whole(), "its blocks hold too many pointers");
    let sources = Sources::new(subject, table, &inventory)?;
    // Lost blocks cannot change, so the rest needs no pause.
    let paused: Option<Duration> = pause.map(|it| it.since.elapsed());

    let mut grouper = Grouper::new(&inventory, sources, shown);
    graph.each_lost(&roots, |block, loss| grouper.add(block, loss));
    Ok(Leaks { paused, unread_bytes: reader.unread_bytes, ..grouper.finish(target) })
}

#[inline(never)]
fn pointers_between(blocks: &Blocks, reader: &mut Reader) -> Graph {
    let mut graph = Graph::with_capacity(blocks.count());
    blocks.each(
        #[inline(always)]
        |_, block| {
            reader.each_field(
                block,
                #[inline(always)]
                |word| {
                    if let Some(target) = blocks.find(word) {
                        graph.add_pointer(target);
                    }
                },
            );
            graph.end_block();
        },
    );
    graph
}
