//! `mymalloc run --leaks`: a thread scans each process of the run as it ends.

use std::{
    collections::HashSet,
    mem,
    path::Path,
    process::ExitStatus,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc::{self, Receiver, Sender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};

use super::{groups::Leaks, rendezvous::Rendezvous, scan::scan, wording};
use crate::{
    findings::Findings,
    live::{
        Subject,
        layout::Layout,
        process::Process,
        procfs::{self, Stat},
        refusal::Refusal,
        target::{Target, Thread},
    },
    message::{plain, printable},
    units::Bytes,
};

/// A process that has a ticket takes its turn well within this, unless it has been killed.
const PATIENCE: Duration = Duration::from_millis(500);

/// What came of the process with this id.
type Outcome = (u32, Result<Leaks>);

pub struct AtExit {
    rendezvous: Arc<Rendezvous>,
    is_over: Arc<AtomicBool>,
    scanner: Option<JoinHandle<()>>,
    outcomes: Receiver<Outcome>,
    /// The processes that have asked.
    asked: HashSet<u32>,
    /// The fingerprints and sizes of the groups so far.
    seen: HashSet<(u64, u64)>,
}

impl AtExit {
    pub fn start() -> Result<Self> {
        let rendezvous = Arc::new(Rendezvous::create().context("cannot create a temporary file")?);
        let is_over = Arc::new(AtomicBool::new(false));
        let ((send, outcomes), (ready, started)) = (mpsc::channel(), mpsc::channel());
        let (place, flag) = (rendezvous.clone(), is_over.clone());
        let scanner = thread::Builder::new().spawn(move || {
            // SAFETY: the set is plain data, and is filled. Signals are for the first thread to pass on.
            unsafe {
                let mut all = mem::zeroed();
                libc::sigfillset(&mut all);
                libc::pthread_sigmask(libc::SIG_BLOCK, &all, ptr::null_mut());
            }
            if ready.send(place.attend()).is_ok() {
                serve(&place, &flag, &send);
            }
        });
        let (scanner, (asked, seen)) = (Some(scanner?), Default::default());
        let this = Self { rendezvous, is_over, scanner, outcomes, asked, seen };
        started.recv()?.context("cannot scan for leaks, as set_robust_list is refused")?;
        Ok(this)
    }

    /// For `MYMALLOC_LEAKS`.
    pub fn path(&self) -> &Path {
        &self.rendezvous.path
    }

    pub fn hand_in(&mut self, findings: &mut Findings) {
        while let Ok((pid, outcome)) = self.outcomes.try_recv() {
            self.asked.insert(pid);
            match outcome {
                Ok(leaks) => self.report(leaks, findings),
                Err(error) => findings.fail(printable(&plain(error))),
            }
        }
    }

    fn report(&mut self, leaks: Leaks, findings: &mut Findings) {
        let Leaks { process, groups, files, unread_bytes, .. } = leaks;
        files.into_iter().for_each(|(module, file)| findings.symbols.offer(&module, || Some(file)));
        for group in groups {
            if group.fingerprint == 0
                || self.seen.insert((group.fingerprint, group.lost.total().bytes))
            {
                let finding = wording::finding(&group, &process, &mut findings.symbols);
                findings.add(finding);
            }
        }
        if unread_bytes != 0 {
            let (pid, size) = (process.pid, Bytes(unread_bytes));
            findings.fail(format!("{size} of the blocks of process {pid} could not be read"));
        }
    }

    /// Call when the program, whose id is `pid`, has ended.
    pub fn finish(mut self, pid: u32, status: ExitStatus, findings: &mut Findings) {
        if !self.stop() {
            findings.fail("the scanner for leaks has crashed".into());
        }
        self.hand_in(findings);
        match status.code() {
            _ if self.asked.contains(&pid) => {}
            None => {
                findings.note("the program was killed, and so was not scanned for leaks".into())
            }
            Some(_) => findings.fail(
                "the program was not scanned for leaks: it did not run on mymalloc with \
                 MYMALLOC_LEAKS, or ended without calling exit"
                    .into(),
            ),
        }
    }

    /// False if the thread has panicked.
    fn stop(&mut self) -> bool {
        self.is_over.store(true, SeqCst);
        self.rendezvous.wake();
        self.scanner.take().is_none_or(|thread| thread.join().is_ok())
    }
}

impl Drop for AtExit {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Once the run `is_over`, it serves only those that were waiting by then.
fn serve(rendezvous: &Rendezvous, is_over: &AtomicBool, outcomes: &Sender<Outcome>) {
    let (mut served, mut last) = (0, None);
    loop {
        last = last.or_else(|| is_over.load(SeqCst).then(|| rendezvous.tickets()));
        if last.is_some_and(|last| served >= last) {
            return;
        }
        if let Some(request) =
            rendezvous.request(PATIENCE, || last.is_some() || !is_over.load(SeqCst))
        {
            // Nobody listens only if the command is ending.
            answer(request).into_iter().for_each(|outcome| _ = outcomes.send(outcome));
            rendezvous.release();
            served += 1;
        } else if last.is_some() {
            served += 1;
        }
    }
}

/// None if the process has been killed meanwhile.
fn answer(request: u64) -> Option<Outcome> {
    // That is its id in its own namespace.
    let own_id = request as u32;
    let is_namesake = |&id: &u32| id != own_id && procfs::own_id(id) == Some(own_id);
    let namesakes = std::iter::once(()).flat_map(|()| procfs::ids("/proc")).filter(is_namesake);
    let mut problem = None;
    for pid in [own_id].into_iter().chain(namesakes) {
        let outcome = Process::open(pid).and_then(|process| {
            let leaks = scan_waiting(&process, request);
            if process.is_gone() { Err(Refusal::Gone.into()) } else { leaks }
        });
        match outcome {
            Ok(Some(leaks)) => return Some((pid, Ok(leaks))),
            Ok(None) => problem = problem.or(Some((pid, anyhow!("it cannot be found in /proc")))),
            Err(error) if matches!(error.downcast_ref(), Some(Refusal::Gone)) && has_ended(pid) => {
            }
            Err(error) => problem = Some((pid, error)),
        }
    }
    problem.map(|(pid, error)| {
        (pid, Err(error.context(format!("cannot scan process {pid} for leaks"))))
    })
}

/// /proc alone cannot tell, as it may be missing or hide other users' processes.
fn has_ended(pid: u32) -> bool {
    // SAFETY: signal 0 is never delivered.
    let exists = unsafe { libc::kill(pid.cast_signed(), 0) } == 0
        || std::io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH);
    !exists || Stat::of(pid).is_some()
}

/// None unless it has made that request.
fn scan_waiting(process: &Process, request: u64) -> Result<Option<Leaks>> {
    let has_asked = |layout: &Layout| {
        let facts = layout.leak_facts.as_ref();
        facts.is_some_and(|it| process.word(it.waiter_request.0).is_ok_and(|it| it == request))
    };
    let subject = match Subject::of_copy(process, Some(process), has_asked) {
        Err(error) if matches!(error.downcast_ref(), Some(Refusal::NotOnMymalloc)) => {
            return Ok(None);
        }
        subject => subject?,
    };
    let facts = subject.leak_facts()?;
    let own_id = process.word(facts.waiter_thread.0)? as u32;
    let mut ids = procfs::ids(procfs::folder(process.pid).join("task")).into_iter();
    let id = ids.find(|&id| procfs::own_id(id).unwrap_or(id) == own_id).ok_or(Refusal::Gone)?;
    let registers =
        (0..facts.waiter_register_count.into()).map(|it: u64| facts.waiter_registers.0 + 8 * it);
    let waiter = Thread {
        id,
        stack_pointer: Some(process.word(facts.waiter_stack_pointer.0)?),
        thread_pointer: Some(process.word(facts.waiter_thread_pointer.0)?),
        registers: registers.map(|at| process.word(at)).collect::<Result<_, _>>()?,
        ..Thread::default()
    };
    // Without an unwound stack, its registers have to be read like any other thread's.
    scan(&subject, Some(waiter).filter(|it| it.stack_pointer != Some(0)), 0).map(Some)
}
