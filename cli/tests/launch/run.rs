use std::{
    fs::File,
    io::{BufRead, BufReader},
    os::unix::process::ExitStatusExt,
    process::Stdio,
};

use crate::support::{EMPTY_PROGRAM, Exits, Prefix, assert_contains};

/// The command becomes the program, or stays as its parent; both must look the same from outside.
const MODES: [&str; 2] = ["run", "run --map heap.html"];

#[test]
fn arguments_streams_and_status_pass_through() {
    let prefix = Prefix::new();
    prefix.shell("echo input > input");
    for mode in MODES {
        let mut command = prefix.on_script(mode, r#"cat; echo "$0|$1"; echo oops >&2; exit 7"#);
        command.args(["two words", "--stats"]).stdin(File::open(prefix.path("input")).unwrap());
        let streams = command.exits(7);
        assert_eq!(streams.out, "input\ntwo words|--stats\n");
        assert!(streams.errors.starts_with("oops\n"), "{}", streams.errors);
    }
}

#[test]
fn signals_reach_the_program() {
    let prefix = Prefix::new();
    for mode in MODES {
        for signal in ["TERM", "USR1"] {
            let script = format!(
                "trap 'exit 42' {signal}; echo ready; for _ in $(seq 600); do sleep 0.1; done"
            );
            let mut child = prefix
                .on_script(mode, &script)
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
            prefix.shell(&format!("kill -{signal} {}", child.id()));
            assert_eq!(child.wait().unwrap().code(), Some(42), "{mode}, {signal}");
        }
    }
}

#[test]
fn death_by_a_signal_is_passed_back() {
    let prefix = Prefix::new();
    for mode in MODES {
        for signal in [libc::SIGTERM, libc::SIGKILL, libc::SIGPIPE] {
            let output = prefix.on_script(mode, &format!("kill -{signal} $$")).output().unwrap();
            assert_eq!(output.status.signal(), Some(signal), "{mode}");
        }
    }
}

#[test]
fn a_program_that_cannot_start_gets_the_status_that_a_shell_gives() {
    let prefix = Prefix::new();
    prefix.shell("touch plain");
    for mode in MODES {
        let errors = prefix.mymalloc(&format!("{mode} ./missing")).exits(127).errors;
        assert_contains(&errors, "cannot run ./missing: No such file");
        prefix.mymalloc(&format!("{mode} ./plain")).exits(126);
    }
}

#[test]
fn an_existing_preload_is_kept() {
    let prefix = Prefix::new();
    prefix.compile("-shared -o other.so", EMPTY_PROGRAM);
    let mut command = prefix.mymalloc("run cat /proc/self/maps");
    let maps = command.env("LD_PRELOAD", "./other.so").exits(0).out;
    assert_contains(&maps, "/other.so");
    assert_contains(&maps, "/libmymalloc.so");
}

#[test]
fn the_policy_is_read_as_the_library_reads_it() {
    let prefix = Prefix::new();
    for (typed, meant) in [("first-fit", "first-fit\n"), ("BF", "best-fit\n")] {
        let words = format!("run --policy {typed} printenv MYMALLOC_POLICY");
        assert_eq!(prefix.mymalloc(&words).exits(0).out, meant);
    }
    assert_contains(&prefix.mymalloc("run --policy worst true").exits(2).errors, "best-fit");
}

#[test]
fn bad_output_paths_are_refused_before_the_program_runs() {
    let prefix = Prefix::new();
    for options in ["--map missing/heap.html", "--profile missing/heap.prof", "--map bin"] {
        let errors = prefix.on_script(&format!("run {options}"), "touch ran").exits(1).errors;
        assert_contains(&errors, "cannot write");
    }
    assert!(!prefix.path("ran").exists());
}

#[test]
fn a_missing_snapshot_is_a_failure() {
    let prefix = Prefix::new();
    prefix.compile("-static -o static", EMPTY_PROGRAM);
    let errors = prefix.mymalloc("run --map heap.html ./static").exits(1).errors;
    assert_contains(&errors, "no map was drawn");
}
