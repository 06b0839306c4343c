//! Stops all threads of a process, as a debugger does. They go on even if this command is killed.

use std::{
    collections::BTreeSet,
    io, mem,
    ops::Range,
    ptr,
    sync::mpsc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Error, Result, anyhow, ensure};
use libc::{ESRCH, PTRACE_CONT, PTRACE_DETACH};

use super::{
    procfs::{self, Stat},
    refusal::Refusal,
    registers::{self, GENERAL, THIS_MACHINE},
    target::Thread,
    tracee::{Stop, Tracee},
};

const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_micros(50);
/// How often a thread is let go on for a moment, to get it out of the allocator.
const MOST_NUDGES: usize = 200;

/// It lasts until this is dropped.
pub struct Pause {
    pub threads: Vec<Thread>,
    pub since: Instant,
    /// Tracees belong to a thread, and only its end lets go of one that never stopped.
    tracer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    signals: libc::sigset_t,
}

impl Pause {
    /// Stops each thread but `spared`, if possible outside the `allocator`'s code, where it may hold a
    /// block by something other than a pointer.
    pub fn begin(pid: u32, spared: Option<u32>, allocator: Range<u64>) -> Result<Self> {
        let ((end, ended), (send, stopped)) = (mpsc::channel(), mpsc::channel());
        // SAFETY: the sets are plain data. Suspending this command would prolong the pause.
        let signals = unsafe {
            let (mut suspend, mut former) = mem::zeroed();
            libc::sigaddset(&mut suspend, libc::SIGTSTP);
            libc::pthread_sigmask(libc::SIG_BLOCK, &suspend, &mut former);
            former
        };
        let mut pause = Self { threads: Vec::new(), since: Instant::now(), tracer: None, signals };
        let tracer = thread::Builder::new().spawn(move || {
            let mut tracer = Tracer { allocator, stopped: Vec::new() };
            if send.send(tracer.stop_all(pid, spared)).is_ok() {
                let _ = ended.recv();
            }
        });
        pause.tracer = Some((end, tracer.context("cannot start a thread")?));
        pause.threads = stopped.recv()??;
        Ok(pause)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        if let Some((end, tracer)) = self.tracer.take() {
            drop(end);
            // A panic there has been reported, and has let the threads go.
            let _ = tracer.join();
        }
        // SAFETY: the set is the one from before.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.signals, ptr::null_mut()) };
    }
}

struct Tracer {
    allocator: Range<u64>,
    stopped: Vec<(Tracee, Stop)>,
}

fn is_alive(id: u32) -> bool {
    Stat::of(id).is_some_and(|it| !"ZX".contains(it.state))
}

impl Tracer {
    /// It looks again until there is no new thread, as those that run may start more.
    fn stop_all(&mut self, pid: u32, spared: Option<u32>) -> Result<Vec<Thread>> {
        let (mut seen, mut threads) = (BTreeSet::from_iter(spared), Vec::new());
        loop {
            let mut new = procfs::ids(procfs::folder(pid).join("task"));
            new.retain(|&id| seen.insert(id));
            if new.is_empty() {
                return Ok(threads);
            }
            for id in new {
                match self.stop(id) {
                    Ok(thread) => threads.push(thread),
                    Err(_) if !is_alive(id) => {}
                    Err(error) => match error.downcast::<io::Error>() {
                        Ok(error) if error.raw_os_error() == Some(ESRCH) => {}
                        Ok(error) => return Err(refusal(id, error)),
                        Err(error) => return Err(error),
                    },
                }
            }
        }
    }

    fn stop(&mut self, id: u32) -> Result<Thread> {
        let (tracee, mut nudges) = (Tracee(id.cast_signed()), 0);
        // One that sleeps there is ours, or waits for a lock and has nothing in hand.
        let is_asleep = || Stat::of(id).is_some_and(|it| it.state == 'S');
        let mut was_asleep = is_asleep();
        tracee.seize()?;
        loop {
            tracee.interrupt()?;
            let stop = wait(&tracee, id)?;
            #[cfg(target_arch = "x86_64")]
            tracee.hide_interruption()?;
            let mut thread = Thread { id, ..Thread::default() };
            thread.add_registers(THIS_MACHINE, GENERAL, &tracee.register_set(GENERAL)?);
            let is_inside = thread.instruction.is_some_and(|it| self.allocator.contains(&it));
            if !is_inside || was_asleep || stop != Stop::Interrupted || nudges == MOST_NUDGES {
                for set in registers::SETS.into_iter().filter(|&set| set != GENERAL) {
                    let bytes = tracee.register_set(set);
                    bytes.iter().for_each(|it| thread.add_registers(THIS_MACHINE, set, it));
                }
                self.stopped.push((tracee, stop));
                return Ok(thread);
            }
            tracee.request(PTRACE_CONT as _, 0)?;
            thread::sleep(POLL);
            (was_asleep, nudges) = (is_asleep(), nudges + 1);
        }
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        for (tracee, stop) in &self.stopped {
            let signal = if let Stop::Signal(signal) = *stop { signal } else { 0 };
            // It fails only if the thread has been killed.
            let _ = tracee.request(PTRACE_DETACH as _, signal as usize);
        }
    }
}

fn wait(tracee: &Tracee, id: u32) -> Result<Stop> {
    let start = Instant::now();
    loop {
        if let Some(stop) = tracee.stop(libc::WNOHANG)? {
            return Ok(stop);
        }
        // The end of the first thread is not reported while there are others.
        ensure!(is_alive(id), Refusal::Gone);
        ensure!(
            start.elapsed() < PATIENCE,
            "its thread {id} is stuck in the kernel, and cannot be stopped"
        );
        thread::sleep(POLL);
    }
}

fn refusal(id: u32, error: io::Error) -> Error {
    let status = procfs::text(procfs::folder(id).join("status")).unwrap_or_default();
    match procfs::value(&status, "TracerPid:") {
        Some(tracer @ 1..) => anyhow!("pid {tracer} is tracing it; detach that first"),
        _ => Error::from(error).context(
            "its threads cannot be stopped, as a sandbox or a lack of permission forbids ptrace",
        ),
    }
}
