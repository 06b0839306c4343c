//! `top` and `report`. A wait is ended by an interrupt once the work is done, so nothing is timed.

use std::{
    io::{BufRead, BufReader, Read},
    process::{Child, Command, Output, Stdio},
    thread,
    time::Duration,
};

use serde_json::Value;

use crate::{
    running::*,
    support::{Run, assert_contains, assert_near},
};

fn spawn(subject: &Running, args: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mymalloc"));
    command.args(args).args(["--pid", &subject.pid]).current_dir(subject.scratch.path(""));
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// Returns once the command is waiting.
fn begin(subject: &Running, args: &[&str]) -> Child {
    let mut command = spawn(subject, &[args, &["--for", "1h"]].concat());
    let lines = BufReader::new(command.stderr.as_mut().unwrap()).lines();
    assert!(lines.map(Result::unwrap).any(|line| line.contains("sampling")));
    command
}

fn interrupt(command: Child) -> Output {
    // SAFETY: it touches no memory, and the child has not been waited for.
    unsafe { libc::kill(command.id() as i32, libc::SIGINT) };
    command.wait_with_output().unwrap()
}

/// What the command prints of the time in which the subject obeys `orders`.
fn watch(subject: &mut Running, args: &[&str], orders: &str) -> String {
    let command = begin(subject, args);
    subject.order(orders);
    let output = interrupt(command);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The MiB in one of the lists whose site is `function`.
pub fn share(lists: &str, list: &str, function: &str) -> f64 {
    let lists: Value = lists.parse().unwrap();
    let sites = lists[list]["sites"].as_array().unwrap().iter();
    let own = sites.filter(|site| site["frames"][0]["function"] == function);
    own.map(|site| number(site, "/bytes") as f64 / MIB as f64).sum()
}

#[test]
fn without_samples_old_blocks_are_explained_at_once() {
    for mode in ["quiet", "locked"] {
        let mut subject = Running::subject(&[mode]);
        let text = subject.ask(&["top"]).succeeds();
        assert_contains(&text, "--for 30s");
        assert_contains(&text, "Live bytes by size");
        assert_contains(&subject.ask(&["top", "--fail-over", "1G"]).fails(), "add --for");
        assert_contains(&subject.ask(&["report"]).succeeds(), "When asked it held");
        let page = subject.scratch.read("report.html");
        assert_contains(&page, "What the live blocks are");
        assert!(!page.contains("swordfish") && !text.contains("swordfish"));
        assert_contains(&subject.ask(&["top", "--for", "1ms"]).succeeds(), "nothing sampled");
        subject.finish();
    }
    let subject = Running::start(&mut preloaded(&OBJECTS, &[]));
    subject.ask(&["report"]).succeeds();
    assert_contains(&subject.scratch.read("report.html"), "shop::Order&lt;long&gt;");
}

#[test]
fn what_is_allocated_meanwhile_and_stays_is_named() {
    let mut subject = Running::subject(&["obey"]);
    subject.order("lll");
    // The second time finds nothing of the first.
    for _ in 0..2 {
        let lists = watch(&mut subject, &["top", "--json", "--interval", "8k"], "ltsm");
        assert_eq!([share(&lists, "live", "leak"), share(&lists, "live", "temporary")], [4.0, 0.0]);
        assert_eq!(share(&lists, "allocated", "temporary"), 4.0);
        assert_near(share(&lists, "live", "leak_small"), 2.0, 0.2);
        let process = &lists.parse::<Value>().unwrap()["processes"][0];
        let mapped =
            ["before", "after"].map(|it| number(&process[it], "/memory/anonymous/rss_bytes"));
        assert_eq!((mapped[1] - mapped[0]) / MIB, 6);
        assert_eq!(subject.order("?"), "n");
    }
    let verdict = watch(&mut subject, &["report"], "lm");
    assert_contains(&verdict, "What grew outside malloc: anonymous mappings (+6.");
    assert_contains(&verdict, "4.0 MiB is still live, most from leak (4.0 MiB).");
    assert_eq!(subject.scratch.files_starting(""), ["report.html"]);
    subject.finish();
}

#[test]
fn a_static_program_survives_a_sample_in_its_first_use_of_the_unwinder() {
    for orders in ["xl", "l"] {
        let mut subject = Running::start(Command::new(&*STATIC).arg("obey"));
        let lists = watch(&mut subject, &["top", "--json", "--interval", "1k"], orders);
        let site = &lists.parse::<Value>().unwrap()["live"]["sites"][0];
        assert!(site["bytes"] == 4 * MIB && site["frames"][0].is_object(), "{site}");
        subject.finish();
    }
}

#[test]
fn children_are_sampled_too_and_what_they_inherit_counts_once() {
    let mut subject = Running::subject(&["obey"]);
    subject.order("f");
    // The old worker leaks; then the parent does, and forks two more.
    let lists = watch(&mut subject, &["top", "--json", "--children"], "wlff");
    assert_eq!(share(&lists, "live", "leak"), 8.0);
    assert_eq!(lists.parse::<Value>().unwrap()["processes"].as_array().unwrap().len(), 4);
    assert_contains(&watch(&mut subject, &["report", "--children"], "w"), "Of 4 processes");
    subject.finish();
}

#[test]
fn a_process_that_dies_meanwhile_is_shown_as_it_was_last_seen() {
    let mut subject = Running::subject(&["obey"]);
    let command = begin(&subject, &["report"]);
    subject.finish();
    let output = interrupt(command);
    assert_eq!(output.status.code(), Some(1));
    assert_contains(&String::from_utf8_lossy(&output.stdout), "When last seen it held");
}

#[test]
fn a_profile_that_is_being_taken_is_used_and_left_as_it_is() {
    let mut command = preloaded(&SUBJECT, &["obey"]);
    let mut subject = Running::start(command.env("MYMALLOC_PROFILE", "own.prof"));
    subject.order("ltls");
    assert_eq!(share(&watch(&mut subject, &["top", "--json"], "l"), "live", "leak"), 12.0);
    let outside: Value = subject.ask(&["top", "--json", "-d9"]).succeeds().parse().unwrap();
    subject.finish();
    let own = subject.scratch.mymalloc(&["top", "--json", "-d9", "own.prof"]).succeeds();
    for list in ["live", "allocated", "peak"] {
        assert_eq!(outside[list], own.parse::<Value>().unwrap()[list], "{list}");
    }
}

#[test]
fn names_come_from_its_container_and_survive_a_change_of_user() {
    if can_unshare() {
        let mut subject = Running::start(&mut contained(&SUBJECT, "obey"));
        let lists = watch(&mut subject, &["top", "--json", "--children"], "l");
        assert_eq!(share(&lists, "live", "leak"), 4.0);
    }
    // SAFETY: it only reads the process's credentials.
    if unsafe { libc::geteuid() } != 0 {
        return eprintln!("skipped: only root can change its user");
    }
    let mut subject = Running::subject(&["obey"]);
    subject.order("u");
    assert_eq!(share(&watch(&mut subject, &["top", "--json"], "l"), "live", "leak"), 4.0);
}

#[test]
fn a_busy_program_runs_on_and_stops_sampling_whenever_the_command_is_killed() {
    let mut subject = Running::subject(&["busy"]);
    let mut command = begin(&subject, &["top", "--interval", "4k"]);
    command.kill().and_then(|()| command.wait()).unwrap();
    assert_eq!(subject.order("?"), "y");
    let mut state = 1_u64;
    for _ in 0..12 {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let mut command = spawn(&subject, &["report", "--children", "--for", "60ms"]);
        thread::sleep(Duration::from_micros((state >> 33) % 80_000));
        command.kill().and_then(|()| command.wait()).unwrap();
    }
    // Whatever the others left, this request is the one in force, and nobody withdraws it.
    let mut command = spawn(&subject, &["top", "--interval", "4k", "--for", "300ms"]);
    command.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    command.kill().and_then(|()| command.wait()).unwrap();
    eventually(|| subject.order("?") == "n");
    subject.finish();
}
