//! Snapshots of real heaps, read back by `mymalloc map`.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, Stdio},
    thread,
    time::Duration,
};

use crate::support::{Link, Run, Scratch, assert_contains, assert_near, mebibytes};

/// What `fill(BLOCKS, BLOCK_SIZE)` allocates in programs/layouts.c, in MiB.
const FILLED: f64 = 140e6 / (1 << 20) as f64;

fn layouts() -> Scratch {
    let scratch = Scratch::new();
    scratch.compile("layouts", Link::Shared);
    scratch
}

fn verdict(scratch: &Scratch, snapshot: &str) -> String {
    scratch.mymalloc(&["map", snapshot]).succeeds()
}

fn verdict_on(scratch: &Scratch, layout: &str, options: &[&str]) -> String {
    scratch.preloaded(&[&["SNAPSHOT=heap"], options].concat(), &["./layouts", layout]).succeeds();
    verdict(scratch, "heap")
}

fn in_use(verdict: &str) -> f64 {
    verdict.split_once("of which").map_or(0.0, |(_, rest)| mebibytes(rest))
}

#[test]
fn a_snapshot_shows_the_layout_and_not_the_contents() {
    let scratch = layouts();
    for policy in ["first-fit", "best-fit"] {
        let verdict = verdict_on(&scratch, "holes", &[&format!("POLICY={policy}")]);
        assert_near(in_use(&verdict), FILLED / 4.0, 0.02);
        for part in [policy, "./layouts", "process heap at exit", "<td>256.0 KiB</td><td>250</td>"]
        {
            assert_contains(&scratch.read("heap.html"), part);
        }
        assert!(!fs::read(scratch.path("heap")).unwrap().windows(4).any(|it| it == b"SSSS"));
    }
}

#[test]
fn thinly_used_slabs_are_named() {
    let verdict = verdict_on(&layouts(), "sparse-slabs", &[]);
    assert_near(in_use(&verdict), 3.0, 0.05);
    assert_contains(&verdict, "unused room in slabs, above all those of 48-byte objects");
}

#[test]
fn a_million_blocks_are_all_there() {
    assert_near(in_use(&verdict_on(&layouts(), "million", &["SLABS=0"])), 32.0, 0.005);
}

#[test]
fn the_peak_is_caught_although_all_is_freed() {
    let scratch = layouts();
    assert!(in_use(&verdict_on(&scratch, "peak", &[])) < 0.5);
    assert_near(in_use(&verdict_on(&scratch, "peak", &["SNAPSHOT_AT=peak"])), FILLED, 0.07);
    assert_contains(&scratch.read("heap.html"), "near its peak");
    assert_eq!(scratch.files_starting("heap").len(), 2, "a temporary file is left");
}

#[test]
fn a_program_too_small_for_a_peak_still_gets_a_snapshot() {
    let scratch = Scratch::new();
    scratch.preloaded(&["SNAPSHOT=heap", "SNAPSHOT_AT=peak"], &["true"]).succeeds();
    assert_contains(&verdict(&scratch, "heap"), "The heap holds");
}

#[test]
fn each_child_writes_its_own_files() {
    let scratch = layouts();
    for at in ["exit", "peak"] {
        let options =
            [&format!("SNAPSHOT={at}-%p"), &format!("SNAPSHOT_AT={at}"), "PROFILE=p%p.prof"];
        scratch.preloaded(&options, &["./layouts", "children"]).succeeds();
        assert_eq!(scratch.files_starting(at).len(), 3);
    }
    assert_eq!(scratch.files_starting("p").iter().filter(|it| it.ends_with("prof")).count(), 6);
}

#[test]
fn files_land_where_the_program_started() {
    let scratch = layouts();
    assert_contains(&verdict_on(&scratch, "moves", &[]), "The heap holds");
}

#[test]
fn a_file_that_cannot_be_written_is_reported() {
    let scratch = Scratch::new();
    let report = scratch.preloaded(&["SNAPSHOT=no/heap", "PROFILE=/dev/full"], &["true"]).reports();
    assert_contains(&report, "no/heap: No such file or directory");
    assert_contains(&report, "/dev/full: No space left on device");
}

#[test]
fn the_calls_write_files_and_name_their_errors() {
    let scratch = layouts();
    assert_eq!(scratch.preloaded(&[], &["./layouts", "calls"]).succeeds(), "invalid argument\n");
    assert_near(in_use(&verdict(&scratch, "process")), FILLED, 0.02);
    assert_contains(&verdict(&scratch, "explicit"), "2.0 MiB is free but split over");
    assert_contains(&scratch.read("heap.html"), "explicit heap on request");
    assert_eq!(scratch.preloaded(&["PROFILE=end"], &["./layouts", "calls"]).succeeds(), "ok\n");
    assert_contains(&scratch.mymalloc(&["top", "profile"]).succeeds(), "Live on request");
}

/// Starts the program, signals it `count` times, and checks the files that each signal gives.
fn signal_repeatedly(scratch: &Scratch, layout: &str, count: usize) -> Child {
    let options = ["SNAPSHOT=heap", "PROFILE=profile", "SNAPSHOT_SIGNAL=usr2"];
    let mut command = scratch.preloaded(&options, &["./layouts", layout]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let pid = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    for number in 1..=count {
        // SAFETY: the program runs until its input closes, so the id is still its own.
        assert_eq!(unsafe { libc::kill(pid.parse().unwrap(), libc::SIGUSR2) }, 0);
        while !scratch.path(&format!("profile.{number}")).exists() {
            assert_eq!(child.try_wait().unwrap(), None, "no answer to signal {number}");
            thread::sleep(Duration::from_millis(5));
        }
        assert_near(in_use(&verdict(scratch, &format!("heap.{number}"))), FILLED, 0.05);
    }
    assert_contains(&scratch.mymalloc(&["top", "profile.1"]).succeeds(), "Live on a signal");
    child
}

#[test]
fn a_signal_reaches_a_program_that_idles_allocates_or_has_forked() {
    for (layout, count) in [("idle", 2), ("busy", 30), ("daemon", 2)] {
        let scratch = layouts();
        assert!(signal_repeatedly(&scratch, layout, count).wait().unwrap().success(), "{layout}");
    }
}

#[test]
fn our_threads_end_with_the_last_of_the_programs() {
    let options = ["SNAPSHOT_SIGNAL=usr2", "BACKGROUND_PURGE=1"];
    assert_contains(&verdict_on(&layouts(), "main-thread-ends", &options), "The heap holds");
}

#[test]
fn exit_from_a_handler_that_interrupted_the_allocator_does_not_hang() {
    let scratch = layouts();
    let report = scratch.preloaded(&["STATS=1"], &["./layouts", "exits-in-handler"]).reports();
    assert!(report.contains("at exit") || report.contains("was interrupted"), "{report}");
}
