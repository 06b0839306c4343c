//! Reports from programs that keep running, fork, or are stopped from outside.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::process::ExitStatusExt,
    process::{Child, Output, Stdio},
    thread,
    time::Duration,
};

use serde_json::Value;

use crate::support::{Link, Run, Scratch, assert_contains, assert_near, library};

const MIB: f64 = (1 << 20) as f64;
const ALL: [&str; 4] = ["STATS=json", "OUTPUT=stats", "PROFILE=profile", "SNAPSHOT=heap"];

fn built(link: Link) -> Scratch {
    let scratch = Scratch::new();
    scratch.compile("service", link);
    scratch
}

/// programs/service.c, at a step that waits.
struct Service {
    child: Child,
    pid: i32,
}

impl Service {
    fn start(scratch: &Scratch, options: &[&str], steps: &str) -> Self {
        let mut command = scratch.preloaded(options, &["./service", steps]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut service = Self { child: command.spawn().unwrap(), pid: 0 };
        service.await_pause();
        service
    }

    fn await_pause(&mut self) {
        let mut lines = BufReader::new(self.child.stdout.as_mut().unwrap()).lines();
        self.pid = lines.next().unwrap().unwrap().parse().unwrap();
    }

    fn go_on(&mut self) {
        self.child.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        self.await_pause();
    }

    fn wait_until(&mut self, mut condition: impl FnMut() -> bool) {
        while !condition() {
            assert_eq!(self.child.try_wait().unwrap(), None);
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// Requires that the signal ends it, and gives its standard error.
    fn end_by(mut self, signal: i32) -> String {
        let _open = self.child.stdin.take();
        // SAFETY: the program runs until its input closes, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.pid, signal) }, 0);
        let Output { status, stderr, .. } = self.child.wait_with_output().unwrap();
        let errors = String::from_utf8(stderr).unwrap();
        assert_eq!(status.signal(), Some(signal), "{status}: {errors}");
        errors
    }
}

fn statistics(scratch: &Scratch, file: &str) -> Value {
    fs::read_to_string(scratch.path(file)).map_or(Value::Null, |text| text.parse().unwrap())
}

fn top(scratch: &Scratch, file: &str) -> Value {
    scratch.mymalloc(&["top", "--json", file]).succeeds().parse().unwrap()
}

/// The MiB of one function in a list of `top`'s.
fn share(list: &Value, function: &str) -> f64 {
    let sites = list["sites"].as_array().unwrap().iter();
    let own = sites.filter(|site| site["frames"][0]["function"] == function);
    own.map(|site| site["bytes"].as_f64().unwrap() / MIB).sum()
}

fn kept(scratch: &Scratch, file: &str) -> f64 {
    share(&top(scratch, file)["live"], "keep")
}

#[test]
fn periodic_reports_are_always_whole_bounded_and_survive_a_kill() {
    let scratch = built(Link::Plain);
    let options = [&ALL[..], &["REPORT_EVERY=5ms"]].concat();
    let mut service = Service::start(&scratch, &options, "pause keep pause");
    service.wait_until(|| scratch.path("profile.earlier0").exists());
    service.go_on();
    let mut times = Vec::new();
    service.wait_until(|| {
        times.push(statistics(&scratch, "stats")["time"].as_f64().unwrap());
        times.dedup();
        times.len() > 25
    });
    let pid = service.pid;
    assert_eq!(service.end_by(libc::SIGKILL), "");

    let last = statistics(&scratch, "stats");
    assert_eq!((&last["moment"], &last["pid"]), (&"periodic".into(), &pid.into()));
    let history = last["history"].as_array().unwrap();
    let live = |row: &Value| (row[3].as_f64().unwrap() / MIB).round();
    assert_eq!([&history[0], history.last().unwrap()].map(live), [0.0, 8.0]);
    assert_eq!(["profile.earlier0", "profile"].map(|file| kept(&scratch, file)), [0.0, 8.0]);
    assert_eq!(scratch.files_starting("profile").len(), 17);
    assert_contains(&scratch.mymalloc(&["map", "heap"]).succeeds(), "8.0 MiB");
}

#[test]
fn a_full_disk_gives_one_line_and_keeps_the_last_files() {
    let scratch = built(Link::Plain);
    let options = [&ALL[..], &["REPORT_EVERY=2ms"]].concat();
    let mut service = Service::start(&scratch, &options, "keep pause full-disk pause");
    service.wait_until(|| scratch.path("profile").exists());
    service.go_on();
    thread::sleep(Duration::from_millis(100));
    let errors = service.end_by(libc::SIGTERM);
    assert!(errors.ends_with(": File too large\n") && errors.lines().count() == 1, "{errors}");
    assert_eq!(statistics(&scratch, "stats")["moment"], "periodic");
    assert_eq!(top(&scratch, "profile")["files"][0]["moment"], "periodic");
    assert_eq!(scratch.files_starting("."), [""; 0]);
}

#[test]
fn a_missing_folder_gives_one_line_and_is_used_once_it_is_there() {
    let scratch = built(Link::Plain);
    let mut service =
        Service::start(&scratch, &["REPORT_DIR=late", "REPORT_EVERY=2ms"], "keep pause");
    thread::sleep(Duration::from_millis(100));
    fs::create_dir(scratch.path("late")).unwrap();
    let files =
        ["json", "prof", "heap"].map(|kind| scratch.path(&format!("late/{}.{kind}", service.pid)));
    service.wait_until(|| files.iter().all(|file| file.exists()));
    let errors = service.end_by(libc::SIGKILL);
    assert!(errors.ends_with("late: No such file or directory\n"), "{errors}");
    assert_eq!(errors.lines().count(), 1, "{errors}");
}

#[test]
fn a_file_that_is_not_such_a_report_is_left_alone() {
    let scratch = Scratch::new();
    scratch.write("data", "precious");
    for options in [&["PROFILE=data"][..], &["SNAPSHOT=data"], &["STATS=prometheus", "OUTPUT=data"]]
    {
        assert_contains(
            &scratch.preloaded(options, &["true"]).reports(),
            "data: it holds something",
        );
        assert_eq!(scratch.read("data"), "precious");
    }
}

#[test]
fn a_signal_that_stops_the_program_loses_nothing() {
    for link in [Link::Plain, Link::Static] {
        let scratch = built(link);
        let busy = [(libc::SIGTERM, "keep busy"), (libc::SIGTERM, "keep thread busy")];
        let idle = [libc::SIGINT, libc::SIGHUP].map(|signal| (signal, "keep pause"));
        for (signal, steps) in [&idle[..], &busy.repeat(4)].concat() {
            ALL[1..].iter().for_each(|it| scratch.write(it.split_once('=').unwrap().1, ""));
            assert_eq!(Service::start(&scratch, &ALL, steps).end_by(signal), "", "{steps}");
            assert_eq!(statistics(&scratch, "stats")["moment"], "exit", "{steps}");
        }
        assert_eq!(kept(&scratch, "profile"), 8.0);
    }
}

#[test]
fn the_programs_own_handlers_come_first() {
    let scratch = built(Link::Plain);
    Service::start(&scratch, &ALL, "borrow keep pause").end_by(libc::SIGINT);
    assert_eq!(kept(&scratch, "profile"), 8.0);
    for link in [Link::Plain, Link::Static] {
        let scratch = built(link);
        scratch.preloaded(&ALL, &["./service", "chain keep"]).succeeds();
        assert_eq!(kept(&scratch, "profile"), 8.0);
    }
}

#[test]
fn term_as_the_snapshot_signal_still_stops_the_program() {
    let scratch = built(Link::Plain);
    let options = ["PROFILE=profile", "SNAPSHOT_SIGNAL=TERM"];
    Service::start(&scratch, &options, "keep pause").end_by(libc::SIGTERM);
    assert_eq!(kept(&scratch, "profile.1"), 8.0);
}

#[test]
fn each_of_a_burst_of_signals_gets_a_file_of_its_own() {
    let scratch = built(Link::Plain);
    for steps in ["keep burst", "burst"] {
        scratch
            .preloaded(&["PROFILE=p", "SNAPSHOT_SIGNAL=RTMIN+1"], &["./service", steps])
            .succeeds();
    }
    assert_eq!(scratch.files_starting("p.").len(), 10);
    assert_eq!(["p.1", "p.5", "p.6", "p.10"].map(|it| kept(&scratch, it)), [8.0, 8.0, 0.0, 0.0]);
}

#[test]
fn the_profile_can_be_that_of_the_peak() {
    let scratch = built(Link::Plain);
    for (at, list) in [("PROFILE_AT=peak", "live"), ("PROFILE_AT=exit", "peak")] {
        scratch.preloaded(&["PROFILE=p", at], &["./service", "keep spike keep"]).succeeds();
        let lists = top(&scratch, "p");
        assert_eq!(["keep", "spike"].map(|it| share(&lists[list], it)), [8.0, 64.0], "{at}");
    }
    assert_eq!(kept(&scratch, "p"), 16.0);
}

#[test]
fn a_child_has_its_own_file_and_only_a_daemon_takes_the_first_ones() {
    for (steps, in_plain_file) in [("orphan keep", 0.0), ("daemon keep", 8.0)] {
        let scratch = built(Link::Plain);
        scratch.preloaded(&["PROFILE=p"], &["./service", steps]).succeeds();
        let [own] = &scratch.files_starting("p.pid")[..] else { panic!("{steps}") };
        assert_eq!([kept(&scratch, own), kept(&scratch, "p")], [8.0, in_plain_file], "{steps}");
    }
}

#[test]
fn a_worker_that_ends_by_underscore_exit_is_in_the_folder() {
    let scratch = built(Link::Plain);
    scratch.preloaded(&["REPORT_DIR=."], &["./service", "spike worker"]).succeeds();
    let files = scratch.files_starting("").into_iter().filter(|name| name.ends_with(".json"));
    let mut both: Vec<_> = files.map(|file| statistics(&scratch, &file)).collect();
    both.sort_by(|a, b| a["start_time"].as_f64().partial_cmp(&b["start_time"].as_f64()).unwrap());
    assert_eq!(both[1]["parent_pid"], both[0]["pid"]);
    let worker = top(&scratch, &format!("{}.prof", both[1]["pid"]));
    assert_eq!(["keep", "spike"].map(|it| share(&worker["peak"], it)), [8.0, 0.0]);
}

#[test]
fn a_copy_that_serves_nothing_writes_nothing() {
    let scratch = built(Link::Plain);
    let archive = library().with_extension("a");
    let mut cc = scratch.command("cc", &["-g", "-pthread", "service.c", "-o", "service"]);
    cc.arg(archive).succeeds();
    let words = ["run", "--stats", "--profile", "p", "--map", "map", "./service", "keep"];
    let errors = scratch.with_library(&words).reports();
    assert_eq!(errors.matches(" at exit").count(), 1, "{errors}");
    assert!(errors.contains("8.0 MiB") && !errors.contains("preloading"), "{errors}");
    assert_eq!(kept(&scratch, "p"), 8.0);
    assert_eq!(scratch.files_starting("p"), ["p"]);
}

#[test]
fn every_way_into_the_fast_paths_is_sampled_without_bias() {
    let scratch = Scratch::new();
    scratch.compile("routes", Link::Plain);
    scratch.preloaded(&["PROFILE=p", "PROFILE_INTERVAL=128k"], &["./routes"]).succeeds();
    let all = &top(&scratch, "p")["allocated"];
    for route in
        ["alternating_small", "alternating_large", "zeroed", "aligned", "grown", "kept", "medium"]
    {
        assert_near(share(all, route), 256.0, 0.1);
    }
}
