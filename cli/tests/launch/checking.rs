//! What `run --check` tells beside mistakes: crashes, and children that escape it.

use std::os::unix::process::ExitStatusExt;

use crate::support::{Exits, Prefix, assert_contains};

#[test]
fn a_crash_gets_a_named_stack_and_still_ends_the_program() {
    let prefix = Prefix::with_bugs();
    for (mode, deed, function) in [
        ("basic", "null", "write_null"),
        ("sampled", "abort", "give_up"),
        ("strict", "null", "write_null"),
        ("full", "call", "call_null"),
        ("full", "trap", "trap"),
        ("full", "bus", "read_beyond_file"),
        ("full", "smash", "smash_stack"),
        ("basic", "recurse", "recurse"),
        ("full", "thread", "recurse"),
    ] {
        let plain = prefix.command("./bugs").arg(deed).status().unwrap();
        let words = format!("run --check={mode} --error-exitcode 9 ./bugs {deed}");
        let checked = prefix.mymalloc(&words).output().unwrap();
        let errors = String::from_utf8_lossy(&checked.stderr);
        assert_eq!(checked.status.signal(), Some(plain.signal().unwrap()), "{deed}: {errors}");
        assert_contains(&errors, &format!("to suppress it: crash:^{function}$\n"));
        assert_contains(&errors, "1 finding (1 crash)");
    }
}

#[test]
fn a_crash_is_told_only_if_it_is_one_and_decides_no_status() {
    let prefix = Prefix::with_bugs();
    for (deed, signal) in [("null", libc::SIGSEGV), ("abort", libc::SIGABRT)] {
        let words = format!("run --check ./bugs handle {deed}");
        assert_eq!(prefix.mymalloc(&words).exits(signal).errors, "");
    }
    let errors = prefix.mymalloc("run --check ./bugs child null").exits(0).errors;
    assert_contains(&errors, " of 0x0, SIGSEGV: crash\n");
    let errors = prefix.mymalloc("run --check ./bugs child raise null").exits(0).errors;
    assert_contains(&errors, " raise_again ");
    assert_eq!(errors.contains(" write_null "), cfg!(target_arch = "x86_64"), "{errors}");
    let errors = prefix.mymalloc("run --check ./bugs child twice").exits(1).errors;
    assert_contains(&errors, "1 finding (1 double-free)");
}

#[test]
fn strict_finds_a_read_of_the_next_byte() {
    let prefix = Prefix::with_bugs();
    prefix.mymalloc("run --check ./bugs past").exits(0);
    let errors = prefix.mymalloc("run --check=strict ./bugs child past").exits(1).errors;
    assert_contains(&errors, "has 10 bytes; this is at offset 10\n  at:\n    #0 read_past");
}

#[test]
fn strict_leaves_python_the_alignment_that_it_needs() {
    let prefix = Prefix::new();
    let mut python = prefix.mymalloc("run --check=strict /usr/bin/python3 -S -c print(6*7)");
    let python = python.env("PYTHONMALLOC", "malloc").exits(0);
    assert_eq!((python.out.trim(), python.errors.as_str()), ("42", ""));
}

#[test]
fn a_child_without_the_environment_is_named() {
    let prefix = Prefix::with_bugs();
    assert_eq!(prefix.mymalloc("run --check ./bugs start").exits(0).errors, "");
    let errors = prefix.mymalloc("run --check ./bugs clear start").exits(0).errors;
    let ending = " was not checked, as ./bugs started it without LD_PRELOAD";
    let name = |line| str::strip_suffix(line, ending)?.strip_prefix("mymalloc: ");
    let names: Vec<_> = errors.lines().filter_map(name).collect();
    let all = "execl,execlp,execle,execv,execvp,execve,execvpe,fexecve,/bin/sh,sh,: system,: popen";
    assert_eq!(names.join(","), all);
    let errors = prefix.mymalloc("run --check env -u MYMALLOC_CHECK_LOG ./bugs").exits(0).errors;
    assert_contains(&errors, "./bugs was not checked, as env started it without the MYMALLOC_");
    prefix.shell("echo : >text; chmod +x text");
    prefix.mymalloc("run ./bugs text").exits(libc::ENOEXEC);
}
