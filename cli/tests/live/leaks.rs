use std::{
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Command, Output},
    sync::LazyLock,
};

use serde_json::Value;

use crate::{
    cores::dump,
    running::*,
    support::{COMMAND, Run, Scratch, assert_contains, library},
};

static LEAKY: LazyLock<PathBuf> = LazyLock::new(|| compile("leaky.c", "leaky", &["-g", "-ldl"]));

/// What the scene `lose` loses: the function, the blocks and bytes, and the bytes beneath.
const LOST: [(&str, u64, u64, u64); 7] = [
    ("lose_huge", 1, 40 * MIB, 0),
    ("lose_cycle", 1, 144, 288),
    ("lose_tree", 1, 128, 224),
    ("lose_plain", 3, 288, 0),
    ("lose_in_thread", 1, 192, 0),
    ("lose_deep_in_stack", 1, 176, 0),
    ("lose_by_freeing", 1, 160, 0),
];

fn leaky() -> &'static str {
    LEAKY.to_str().unwrap()
}

fn summed(leaks: &Value) -> Vec<(&str, u64, u64, u64)> {
    fn sum(leak: &Value) -> (&str, u64, u64, u64) {
        let function = leak["stacks"][0]["frames"][0]["function"].as_str().unwrap_or("");
        let lost = |field| number(&leak["lost"], field);
        (function, lost("/direct_blocks"), lost("/direct_bytes"), lost("/indirect_bytes"))
    }
    leaks.as_array().unwrap().iter().map(sum).collect()
}

/// Gives the findings and standard error, and requires the status that goes with them.
fn run(options: &[&str], scenes: &str) -> (Value, String) {
    let scratch = Scratch::new();
    scratch.write("rules", "leak:^lose_tree$\n");
    let mut command = scratch.with_library(&["run", "--leaks", "--findings", "found.json"]);
    command.env("MYMALLOC_CHECK_RATE", "3");
    let output = command.args(options).arg(leaky()).args(scenes.split(' ')).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    let all: Value = scratch.read("found.json").parse().unwrap();
    assert_eq!(all["errors"], Value::Array(Vec::new()));
    assert_eq!(output.status.code(), Some((all["lost_bytes"] != 0).into()), "{errors}");
    (all["findings"].clone(), errors)
}

fn scanned(command: &mut Command) -> Value {
    let Output { status, stdout, stderr } = command.arg("--json").output().unwrap();
    let errors = String::from_utf8_lossy(&stderr);
    let leaks: Value = serde_json::from_slice(&stdout).expect(&errors);
    assert_eq!(status.code(), Some((leaks["lost_bytes"] != 0).into()), "{errors}");
    assert_eq!(leaks["version"], 1);
    leaks
}

#[test]
fn a_run_reports_exactly_what_was_lost_in_every_mode() {
    for mode in ["--check=basic", "--check=full", "--check=sampled", "--check=strict"] {
        let (findings, text) = run(&[mode], "keep lose reuse");
        let mut expected = LOST.to_vec();
        expected.insert(2, ("lose_in_reused", 2, 416, 0));
        assert_eq!(summed(&findings), expected, "{mode}: {text}");
        assert_contains(&text, "point to\n    224 bytes in 2 blocks from new_leaf ");
        assert_eq!(text.matches("1 is part of a cycle").count(), 1);
        assert!(!text.contains("secret"));
    }
}

#[test]
fn what_main_held_is_lost_only_once_it_has_returned() {
    assert_eq!(summed(&run(&[], "return").0), [("main", 1, 224, 0)]);
    for scene in ["exit", "exit-in-thread", "churn", "inside"] {
        assert_eq!(run(&[], scene).1, "", "{scene}");
    }
}

#[test]
fn recorded_blocks_are_resized_and_cleared_and_a_bad_free_is_stopped() {
    assert_eq!(run(&[], "resize").1, "");
    let scratch = Scratch::new();
    let args = ["run", "--leaks", "--error-exitcode=1", leaky(), "double-free"];
    assert_contains(&scratch.with_library(&args).fails(), "1 finding (1 double-free)");
}

#[test]
fn each_process_is_scanned_and_an_inherited_leak_counts_once() {
    let (findings, _) = run(&["sh", "-c", r#""$0" "$@"; true"#], "plain fork");
    let (tree, plain) = (LOST[2], LOST[3]);
    assert_eq!(summed(&findings), [tree, plain, tree]);
    assert_ne!(findings[0]["process"]["pid"], findings[2]["process"]["pid"]);
}

#[test]
fn a_child_is_not_blamed_for_what_its_parent_keeps_out_of_its_sight() {
    for scenes in ["share child", "keep child"] {
        assert_eq!(run(&[], scenes).1, "", "{scenes}");
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_argument_of_a_thread_that_was_joined_is_lost() {
    assert_eq!(summed(&run(&[], "argument").0), [("lose_argument", 1, 56, 0)]);
}

#[test]
fn a_suppressed_leak_takes_with_it_what_hangs_from_it() {
    let (findings, text) = run(&["--suppressions", "rules"], "fork");
    assert_eq!(summed(&findings), []);
    assert_contains(&text, "2 (704 bytes in 6 blocks) by leak:^lose_tree$");
}

#[test]
fn a_library_is_named_after_it_has_been_unloaded() {
    let plugin = compile("leaky.c", "leaky.so", &["-DPLUGIN", "-shared", "-fPIC"]);
    let scratch = Scratch::new();
    let args = ["run", "--leaks", leaky(), "plugin", plugin.to_str().unwrap()];
    assert_contains(&scratch.with_library(&args).fails(), "#0 lose_plain  live-leaky.so+");
}

#[test]
fn a_process_with_no_descriptor_to_spare_is_scanned() {
    assert_eq!(summed(&run(&[], "plain no-files").0), [LOST[3]]);
}

#[test]
fn a_run_that_cannot_be_scanned_fails() {
    let scratch = Scratch::new();
    let run = |args: &[&str]| scratch.with_library(&[&["run", "--leaks"], args].concat());
    assert_contains(&run(&[leaky(), "vanish"]).fails(), "the program was not scanned for leaks");

    let mut private = run(&["sh", "-c", r#""$0" private; true"#, leaky()]);
    // SAFETY: it makes one system call, which fails only for a user who lacks the capability anyway.
    unsafe {
        private.pre_exec(|| {
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_PTRACE);
            Ok(())
        })
    };
    assert_contains(&private.fails(), "for leaks: it takes a debugger's permission");

    let filtered = |scene| {
        let mut command = scratch.command(leaky(), &["no-ptrace", &COMMAND]);
        command.envs(run(&[]).get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.args(["run", "--leaks", leaky(), scene]).fails()
    };
    assert_contains(&filtered("keep"), "its threads cannot be stopped");
    assert_contains(&filtered("plain"), "leak of 288 bytes in 3 blocks");

    let mut cut_off = scratch.preloaded(&["LEAKS=/no/such/file"], &[leaky()]);
    assert_contains(&cut_off.fails(), "cannot be scanned for leaks, and so will fail");
}

#[test]
fn a_process_that_was_started_with_no_variable_and_its_core_file() {
    let scenes = ["keep", "lose", "wait"];
    let mut subject = Running::start(&mut dumpable(&LEAKY, &scenes));
    let live = scanned(&mut subject.ask(&["leaks"]));
    assert!(live["paused_seconds"].as_f64().unwrap() > 0.0);
    // A mapping ends with a page.
    let expected = LOST.map(|(_, blocks, bytes, beneath)| ("", blocks, bytes, beneath));
    assert_eq!(summed(&live["leaks"])[1..], expected[1..]);
    assert_mebibytes(&live, "/lost_bytes", 40..41);

    let text = |options: &[&str]| {
        String::from_utf8(subject.ask(&["leaks"]).args(options).output().unwrap().stdout).unwrap()
    };
    let (plain, with_contents) = (text(&[]), text(&["--contents"]));
    assert_contains(&plain, "It was paused for ");
    assert_contains(&plain, "         128            1          128  224 bytes in 2 blocks\n");
    assert!(!plain.contains("secret") && !live.to_string().contains("736563726574"));
    assert_eq!(with_contents.matches("  a secret.[2J..").count(), 3);

    dump(&mut subject);
    let core = scanned(&mut subject.scratch.mymalloc(&["leaks", "--core", "core"]));
    assert_eq!((&core["leaks"], &core["paused_seconds"]), (&live["leaks"].clone(), &Value::Null));
}

#[test]
fn nothing_of_the_allocators_points_into_a_heap_that_has_grown() {
    let archive = library().with_extension("a");
    let containing = compile("leaky.c", "leaky-static", &[archive.to_str().unwrap(), "-ldl"]);
    let scenes = ["list", "40000", "1000", "wait"];
    for command in [&mut preloaded(&LEAKY, &scenes), Command::new(containing).args(scenes)] {
        let subject = Running::start(command);
        let leaks = scanned(&mut subject.ask(&["leaks"]));
        assert_eq!(leaks["lost_blocks"], 40_000);
    }
}

#[test]
fn guarded_blocks_count_and_those_in_quarantine_do_not() {
    let subject =
        Running::start(preloaded(&LEAKY, &["keep", "lose", "wait"]).env("MYMALLOC_CHECK", "full"));
    assert_eq!(summed(&scanned(&mut subject.ask(&["leaks"]))["leaks"]), LOST);
    // After some thousands, most small blocks get no guard pages.
    let mut command = preloaded(&LEAKY, &["list", "6000", "16", "lose", "wait"]);
    let subject = Running::start(command.env("MYMALLOC_CHECK", "full"));
    let mut expected = LOST.to_vec();
    expected.insert(1, ("lose_list", 1, 16, 5999 * 16));
    assert_eq!(summed(&scanned(&mut subject.ask(&["leaks"]))["leaks"]), expected);
}

#[test]
fn sampled_blocks_have_stacks_which_can_be_suppressed() {
    let mut command = preloaded(&LEAKY, &["plain", "wait"]);
    command.env("MYMALLOC_PROFILE", "profile").env("MYMALLOC_PROFILE_INTERVAL", "1");
    let subject = Running::start(&mut command);
    let leaks = scanned(&mut subject.ask(&["leaks"]));
    assert!(matches!(summed(&leaks["leaks"])[..], [("lose_plain", 3, _, 0)]), "{leaks}");
    subject.scratch.write("rules", "leak:lose_plain");
    let rest = scanned(&mut subject.ask(&["leaks", "--suppressions", "rules"]));
    assert_eq!(
        (number(&rest, "/lost_bytes"), &rest["suppressed_bytes"]),
        (0, &leaks["lost_bytes"])
    );
}

#[test]
fn a_busy_process_has_lost_nothing_and_notices_nothing() {
    let mut subject = Running::start(&mut preloaded(&LEAKY, &["keep", "kernel", "churn", "wait"]));
    for _ in 0..3 {
        assert_contains(&subject.ask(&["leaks"]).succeeds(), "has lost nothing");
    }
    subject.finish();
}
