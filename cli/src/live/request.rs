//! Asks a process to do something, through a few words in its library that it looks at now and then.

use std::{
    os::unix::fs::FileExt,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};

use super::{
    Subject, layout::Layout, process::Process, procfs::Stat, refusal::Refusal, target::Target,
};

const POLL: Duration = Duration::from_millis(2);
/// A thread that is busy allocating notices well within this. The wait doubles after each detour.
const FIRST_WAIT: Duration = Duration::from_millis(20);
const TO_NOTICE: Duration = Duration::from_secs(5);
const TO_FINISH: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub enum Request {
    /// The result is the bytes that were returned.
    Trim,
}

/// Gives the request's result. If this command is killed, the process may still act on it.
pub fn ask(process: &Process, layout: &Layout, request: Request) -> Result<u64> {
    let (kind, argument) = match request {
        Request::Trim => (layout.request_trim, 0_u64),
    };
    let memory = process.open_for_writing()?;
    // Other commands wait their turn. Without locks, one of the two goes unanswered.
    let _ = memory.lock();
    let ticket = process.word(layout.request_ticket.0)?.wrapping_add(1);
    let set_kind = |kind| memory.write_all_at(&[kind], layout.request_kind.0);
    set_kind(0)
        .and_then(|()| memory.write_all_at(&argument.to_ne_bytes(), layout.request_argument.0))
        .and_then(|()| memory.write_all_at(&ticket.to_ne_bytes(), layout.request_ticket.0))
        .and_then(|()| set_kind(kind))
        .context("cannot write to it")?;

    let (start, mut next_detour, mut detours) = (Instant::now(), FIRST_WAIT, 0);
    let mut obstacle = None;
    while process.word(layout.request_answered.0)? != ticket {
        let mut waiting = [0];
        process.read(layout.request_kind.0, &mut waiting)?;
        if waiting == [0] {
            anyhow::ensure!(start.elapsed() < TO_FINISH, "it has begun, but not finished");
        } else if start.elapsed() > TO_NOTICE && detours > 1 {
            set_kind(0)?;
            bail!(obstacle.unwrap_or_else(|| silence(process)));
        } else if start.elapsed() > next_detour {
            obstacle = wake(process, layout, detours).err();
            (next_detour, detours) = (next_detour * 2, detours + 1);
        }
        thread::sleep(POLL);
    }
    Ok(process.word(layout.request_result.0)?)
}

/// Has it take samples until a date, or with 0, drop them. No thread is woken: the first that needs memory begins.
pub fn ask_for_samples(
    process: &Process,
    layout: &Layout,
    interval: u64,
    until_ns: u64,
) -> Result<()> {
    let layout = layout.profiler.as_ref().ok_or(Refusal::OtherLayout)?;
    let memory = process.open_for_writing()?;
    let _ = memory.lock();
    let set_waiting = |flag| memory.write_all_at(&[flag], layout.request_samples.0);
    set_waiting(0)
        .and_then(|()| memory.write_all_at(&interval.to_ne_bytes(), layout.request_interval.0))
        .and_then(|()| memory.write_all_at(&until_ns.to_ne_bytes(), layout.request_until_ns.0))
        .and_then(|()| set_waiting(1))
        .context("cannot write to it")
}

/// The date in the latest such request, or 0.
pub fn samples_until(subject: &Subject) -> u64 {
    let place = subject.layout.profiler.as_ref().map(|it| it.request_until_ns.0);
    place.and_then(|it| subject.target.word(it).ok()).unwrap_or(0)
}

/// Each `turn` goes to another thread, as one may be asleep inside the allocator.
#[cfg(target_arch = "x86_64")]
fn wake(process: &Process, layout: &Layout, turn: usize) -> Result<()> {
    use super::detour;

    let sleepers = detour::sleepers(process);
    let Some(&thread) = sleepers.get(turn % sleepers.len().max(1)) else { return Ok(()) };
    detour::send(process, layout, thread).map_err(|error| {
        let status = process.text("status").unwrap_or_default();
        match super::procfs::value(&status, "TracerPid:") {
            Some(tracer @ 1..) => {
                anyhow::anyhow!("it is asleep, and pid {tracer} is tracing it; detach that first")
            }
            _ => anyhow::Error::from(error).context(Refusal::not_permitted()),
        }
    })
}

#[cfg(not(target_arch = "x86_64"))]
fn wake(_: &Process, _: &Layout, _: usize) -> Result<()> {
    bail!("it is not allocating, and only on x86-64 can it be woken; try again while it works")
}

fn silence(process: &Process) -> anyhow::Error {
    anyhow::Error::msg(match Stat::of(process.pid).map(|it| it.state) {
        Some('T' | 't') => "it is stopped; let it continue first",
        _ => {
            "it did not answer: no thread allocates or sleeps where it can safely be woken, or one is \
             stuck inside the allocator; nothing was changed, so try again later"
        }
    })
}
