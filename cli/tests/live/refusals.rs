use std::{fs, os::unix::process::CommandExt, process::Command};

use crate::{
    running::*,
    support::{Run, assert_contains, library},
};

#[test]
fn a_process_on_another_allocator_and_one_that_has_ended() {
    let mut subject = Running::start(&mut Command::new(&*SUBJECT));
    for subcommand in ["stats", "map", "trim", "leaks"] {
        assert_contains(&subject.ask(&[subcommand]).fails(), "not on mymalloc; start it with");
    }
    subject.signal(libc::SIGKILL);
    eventually(|| subject.status("State:") == "Z");
    assert_contains(&subject.ask(&["stats"]).fails(), "it has ended");
    subject.child.wait().unwrap();
    assert_contains(&subject.ask(&["stats"]).fails(), "no such process");
}

#[test]
fn a_library_of_another_release() {
    let own = fs::read(library()).unwrap();
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    // An earlier one has no note that leads to a description, and a later one may have other facts.
    let changes: [(&[u8], &[u8]); 2] =
        [(b"\x02\0\0\0mymalloc\0", b"\x01"), (b"arena_stride ", b"x")];
    for (old, new) in changes {
        let (mut other, path) = (own.clone(), folder.path().join("libmymalloc.so"));
        let at = own.windows(old.len()).position(|it| it == old).unwrap();
        other[at..at + new.len()].copy_from_slice(new);
        fs::write(&path, other).unwrap();
        let subject = Running::start(Command::new(&*SUBJECT).env("LD_PRELOAD", &path));
        assert_contains(&subject.ask(&["stats"]).fails(), "layout of another release");
    }
}

#[test]
fn a_process_that_no_debugger_could_attach_to() {
    let subject = Running::subject(&["private"]);
    let mut command = subject.ask(&["stats"]);
    // SAFETY: it makes one system call, which fails only for a user who lacks the capability anyway.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_PTRACE);
            Ok(())
        })
    };
    assert_contains(&command.fails(), "ptrace_scope");
}
