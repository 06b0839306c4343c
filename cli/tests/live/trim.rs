//! Only on x86-64 can a sleeping process be woken.
#![cfg(target_arch = "x86_64")]

use std::process::{Command, Stdio};

use crate::{
    running::*,
    support::{Run, assert_contains, mebibytes},
};

/// The program requires that its one call ends by this signal, with all its registers as they were.
fn wake(subject: &mut Running) {
    eventually(|| {
        subject.signal(libc::SIGUSR1);
        subject.child.try_wait().unwrap().is_some()
    });
    subject.finish();
}

fn start_trim(subject: &Running) -> std::process::Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mymalloc"));
    command.args(["trim", "--pid", &subject.pid]).stdout(Stdio::null()).spawn().unwrap()
}

#[test]
fn a_sleeping_process_returns_its_memory_and_sleeps_on() {
    for call in ["read", "nanosleep", "futex", "epoll", "sigsuspend"] {
        let mut subject = Running::subject(&["sleep", call]);
        let before = number(&subject.stats(), "/resident_bytes");
        let said = subject.ask(&["trim"]).succeeds();
        assert!(mebibytes(said.split_once("returned ").unwrap().1) > 15.0, "{call}: {said}");
        assert!(before - number(&subject.stats(), "/resident_bytes") > 15 * MIB, "{call}");
        // The kernel now restarts the call, which for some is a call of its own.
        assert_contains(&subject.ask(&["trim"]).succeeds(), "returned 0 B");
        wake(&mut subject);
    }
}

#[test]
fn it_comes_to_no_harm_whenever_its_tracer_is_killed() {
    for round in 0..8 {
        let mut subject = Running::subject(&["sleep", ["read", "nanosleep"][round % 2]]);
        let (own_mask, mut command) = (subject.status("SigBlk:"), start_trim(&subject));
        while command.try_wait().unwrap().is_none() {
            // Its mask changes while it is on the detour.
            let is_time = round < 2 || subject.status("SigBlk:") != own_mask;
            if let tracer @ 1.. = subject.status("TracerPid:").parse().unwrap()
                && is_time
            {
                command.kill().unwrap();
                // SAFETY: it touches no memory.
                unsafe { libc::kill(tracer, libc::SIGKILL) };
            }
        }
        subject.ask(&["trim"]).succeeds();
        assert_mebibytes(&subject.stats(), "/resident_bytes", 16..19);
        wake(&mut subject);
    }
}

#[test]
fn a_signal_during_the_detour_ends_the_call_though_the_tracer_is_told_to_end_too() {
    for _ in 0..4 {
        let mut subject = Running::subject(&["sleep", "sigsuspend"]);
        let (own_mask, mut command) = (subject.status("SigBlk:"), start_trim(&subject));
        let mut tracer = 0;
        while tracer == 0 && command.try_wait().unwrap().is_none() {
            if subject.status("SigBlk:") != own_mask {
                tracer = subject.status("TracerPid:").parse().unwrap();
            }
        }
        subject.signal(libc::SIGUSR1);
        if tracer != 0 {
            // SAFETY: it touches no memory.
            unsafe { libc::kill(tracer, libc::SIGTERM) };
        }
        command.wait().unwrap();
        eventually(|| subject.child.try_wait().unwrap().is_some());
        subject.finish();
    }
}

#[test]
fn a_thread_that_sleeps_inside_malloc_declines() {
    let mut subject = Running::subject(&["locked"]);
    assert_contains(&subject.ask(&["trim"]).fails(), "stuck inside the allocator");
    subject.finish();
}
