//! Deep stacks, generated code, and the frames of scripts.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
    sync::LazyLock,
};

use serde_json::Value;

use crate::support::*;

const MIB: f64 = (1 << 20) as f64;
const OPTIONS: [&str; 2] = ["PROFILE=out.prof", "PROFILE_INTERVAL=64k"];

fn with(source: &str) -> Scratch {
    let scratch = Scratch::new();
    let path = format!("{}/tests/inspect/programs/{source}", env!("CARGO_MANIFEST_DIR"));
    fs::copy(path, scratch.path(source)).unwrap();
    scratch
}

fn compile(python: &str) -> String {
    let program = format!("{}/frames-{python}", env!("CARGO_TARGET_TMPDIR"));
    let flags = ["-O2", "-g", "-Wall", "-Wextra", "-Werror", "-fno-builtin", "-rdynamic"];
    let arguments = ["frames.c", "-o", &program, &format!("-DPYTHON={python}")];
    with("frames.c").command("cc", &arguments).args(flags).succeeds();
    program
}

fn play(mode: &str, number: &str) -> (Scratch, String) {
    static PROGRAM: LazyLock<String> = LazyLock::new(|| compile("0"));
    let scratch = Scratch::new();
    let said = scratch.preloaded(&OPTIONS, &[&PROGRAM, mode, number]).reports();
    (scratch, said)
}

/// A site's MiB, and its frames as `function position`.
type Site = (f64, Vec<String>);

fn sites(scratch: &Scratch, list: &str, input: &[&str]) -> Vec<Site> {
    let text = scratch.mymalloc(&["top", "--json", "--depth", "999"]).args(input).succeeds();
    let all: Value = serde_json::from_str(&text).unwrap();
    let site = |site: &Value| {
        let text = |it: &Value| it.as_str().unwrap_or("?").to_owned();
        let frame = |it: &Value| format!("{} {}", text(&it["function"]), text(&it["position"]));
        let frames = site["frames"].as_array().unwrap().iter().map(frame).collect();
        (site["bytes"].as_f64().unwrap() / MIB, frames)
    };
    all[list]["sites"].as_array().unwrap().iter().map(site).collect()
}

fn functions(frames: &[String]) -> Vec<&str> {
    frames.iter().map(|frame| frame.split(' ').next().unwrap()).collect()
}

fn largest(scratch: &Scratch) -> Vec<String> {
    sites(scratch, "live", &["out.prof"]).remove(0).1
}

#[test]
fn a_deep_stack_keeps_both_ends() {
    for (depth, descents, gaps, mains) in [("60", 61, 0, 1), ("500", 74, 1, 1), ("9000", 63, 1, 0)]
    {
        let frames = largest(&play("deep", depth).0);
        let count = |name| functions(&frames).iter().filter(|&&it| it == name).count();
        assert!(count("descend").abs_diff(descents) <= 1, "{frames:?}");
        assert_eq!([count("leak"), count("..."), count("main")], [1, gaps, mains], "{frames:?}");
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn generated_code_is_walked_through_and_keeps_its_name() {
    let (scratch, map) = play("named", "0");
    fs::remove_file(map).unwrap();
    let frames = largest(&scratch);
    assert_eq!(frames[0], "handle /srv/app.js:7");
    assert_eq!(functions(&frames)[1..3], ["call_generated", "main"]);
    assert_eq!(scratch.mymalloc(&["top", "out.prof"]).reports(), "");
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_false_frame_pointer_ends_the_stack_and_the_flags_are_suggested() {
    for junk in ["1", "0x1000", "-16"] {
        let scratch = play("generated", junk).0;
        assert_eq!(functions(&largest(&scratch)), ["leak", "?"]);
        assert_contains(&scratch.mymalloc(&["top", "out.prof"]).reports(), "--perf-basic-prof");
    }
}

#[test]
fn a_torn_or_unknown_python_gives_native_frames() {
    for version in ["0x030b02f0", "0x030c01f0", "0x036300f0"] {
        let scratch = Scratch::new();
        scratch.preloaded(&OPTIONS, &[&compile(version), "python", version]).succeeds();
        let frames = largest(&scratch);
        assert_eq!(functions(&frames)[..3], ["leak", "pretend_to_be_python", "main"]);
    }
}

/// `PYTHONS` names the interpreters to try.
fn pythons() -> Vec<String> {
    let all = std::env::var("PYTHONS").unwrap_or("/usr/bin/python3".into());
    all.split_whitespace().map(str::to_owned).collect()
}

/// Requires their sites and sizes, and gives a stack of each.
fn planted_leaks<'a>(scratch: &Scratch, live: &'a [Site]) -> [&'a [String]; 2] {
    [("Sessions.remember", "# 3 MiB", 12.0), ("größe", "# 1 MiB", 4.0)].map(
        |(function, comment, size)| {
            let line =
                scratch.read("service.py").lines().position(|it| it.ends_with(comment)).unwrap();
            let site = format!("{function} service.py:{}", line + 1);
            let mut stacks = live.iter().filter(|it| it.1[0] == site);
            assert_eq!(
                stacks.clone().map(|it| it.0).sum::<f64>().round(),
                size,
                "{site} in {live:?}"
            );
            &*stacks.next().unwrap().1
        },
    )
}

#[test]
fn pythons_functions_are_the_sites_with_native_frames_between() {
    for python in pythons() {
        let scratch = with("service.py");
        scratch.preloaded(&OPTIONS, &[&python, "service.py"]).succeeds();
        let live = sites(&scratch, "live", &["out.prof"]);
        let [outer, deep] = planted_leaks(&scratch, &live);
        let place = |frames, name| functions(frames).iter().position(|&it| it == name).unwrap();
        // The frames of `sorted` lie between.
        assert!(place(outer, "serve") > 2, "{python}: {outer:?}");
        assert!(
            place(deep, "...") > 30 && place(deep, "...") < deep.len() - 1,
            "{python}: {deep:?}"
        );

        let total = sites(&scratch, "allocated", &["out.prof"]);
        // Their code is freed, so that they share addresses.
        for number in 0..40 {
            let name = format!("<module> made_{number}.py:1");
            let made = total.iter().filter(|it| it.1[0] == name).map(|it| it.0).sum::<f64>();
            assert_eq!(made.round(), 1.0, "{python}: {name}");
        }
    }
}

#[test]
fn a_running_python_is_named_from_outside() {
    for python in pythons() {
        let scratch = with("service.py");
        let script = format!("echo $$; exec {python} service.py wait");
        let mut command = scratch.preloaded(&OPTIONS, &["sh", "-c", &script]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let (pid, _ready) = (lines.next().unwrap(), lines.next().unwrap());
        let live = sites(&scratch, "live", &["--pid", &pid]);
        drop(child.stdin.take());
        assert!(child.wait().unwrap().success());
        planted_leaks(&scratch, &live);
    }
}

#[test]
fn the_verdict_names_pythons_pools_only_when_they_are_in_use() {
    let (scratch, python) = (with("service.py"), &pythons()[0]);
    for (allocator, is_named) in [("pymalloc", true), ("malloc", false)] {
        let mut run = scratch.with_library(&["run", "--report", "page.html", "--", python]);
        run.args(["service.py", "pools"]).env("PYTHONMALLOC", allocator).reports();
        assert_eq!(scratch.read("page.html").contains("PYTHONMALLOC=malloc"), is_named);
    }
}

/// Runs a program that writes a perf map, and takes that away.
fn run_with_map(scratch: &Scratch, command: &str) {
    let pid =
        scratch.preloaded(&OPTIONS, &["sh", "-c", &format!("echo $$; exec {command}")]).succeeds();
    fs::remove_file(format!("/tmp/perf-{}.map", pid.lines().next().unwrap())).unwrap();
}

#[test]
#[ignore = "needs node"]
fn nodes_functions_are_the_sites() {
    let scratch = with("service.js");
    run_with_map(&scratch, "node --perf-basic-prof --interpreted-frames-native-stack service.js");
    let frames = largest(&scratch);
    assert_eq!(frames[..2], ["remember service.js:3", "serve service.js:7"]);
    assert!(functions(&frames).iter().any(|it| it.starts_with("node::Start")), "{frames:?}");
}

#[test]
#[ignore = "needs java"]
fn javas_compiled_methods_are_the_sites() {
    let scratch = with("Service.java");
    scratch.command("javac", &["Service.java"]).succeeds();
    let flags = "-XX:+UnlockDiagnosticVMOptions -XX:+PreserveFramePointer -XX:+DumpPerfMapAtExit";
    let at_once = "-Xcomp -XX:CompileCommand=quiet -XX:CompileCommand=compileonly,Service::*";
    run_with_map(&scratch, &format!("java {flags} {at_once} -XX:-Inline Service"));
    let frames = largest(&scratch);
    assert_eq!(functions(&frames)[..2], ["Service.remember()", "Service.main(java.lang.String[])"]);
}
