//! `mymalloc top`: several files, comparing, the gate, and what counts as a site.

use std::fs;

use serde_json::{Value, json};

use crate::{
    forge::{self, MIB},
    support::{Link, Run, Scratch, assert_contains},
};

/// `old` and `new` of process 7, and `worker` of process 8.
fn profiles() -> Scratch {
    let scratch = Scratch::new();
    let write = |name, pid, seconds, first, second| {
        let stacks: [(&[u64], _, _); 2] = [(&[0x10, 0xa], first, 50), (&[0x20, 0xb], second, 0)];
        scratch.write(name, forge::profile("/srv/app", pid, seconds, &stacks));
    };
    write("old", 7, 10, 4, 8);
    write("new", 7, 70, 14, 6);
    write("worker", 8, 70, 1, 1);
    scratch
}

fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

fn top(scratch: &Scratch, args: &str) -> String {
    words(&scratch.mymalloc(&["top"]).args(words(args)).succeeds()).join(" ")
}

#[test]
fn processes_are_added_up_each_by_its_newest_file() {
    let scratch = profiles();
    for files in ["old new worker", "worker new old new"] {
        let lists = top(&scratch, files);
        assert_contains(&lists, "Live while running, summed over 2 processes: 22.0 MiB");
        assert_contains(&lists, "15.0 MiB 68.2% 15 ? app+0x10");
        assert_contains(&lists, "Live at each one's peak: 100.0 MiB");
        assert_contains(
            &lists,
            "new: /srv/app (pid 7) while running, after 1 min 10 s; written 2026-03-01 14:06:19 UTC",
        );
        assert_contains(&lists, "left out");
    }
}

#[test]
fn processes_that_have_ended_count_only_once_the_service_has() {
    let scratch = profiles();
    let ended = |pid: u32, seconds| {
        let profile = forge::profile_at("at exit", "/srv/app", pid, seconds, &[(&[0x30], 1, 1)]);
        scratch.write(&pid.to_string(), profile);
        pid.to_string()
    };
    let workers = (100..120).map(|pid| ended(pid, 5)).collect::<Vec<_>>().join(" ");
    let lists = top(&scratch, &format!("old new {workers}"));
    assert_contains(&lists, "Live while running: 20.0 MiB");
    assert_contains(
        &lists,
        "as they had ended while others ran on: 20. Older files, which are left out: 1.",
    );
    let lists = top(&scratch, &format!("new {} {workers}", ended(7, 80)));
    assert_contains(&lists, "Live at exit, summed over 21 processes: 21.0 MiB");
}

#[test]
fn a_base_shows_what_grew_and_what_shrank() {
    let scratch = profiles();
    let lists = top(&scratch, "new --base old");
    assert_contains(&lists, "Change in live bytes: +8.0 MiB");
    assert_contains(&lists, "+10.0 MiB 100.0% +10 ? app+0x10 -2.0 MiB -2 ? app+0x20");
    assert_contains(&top(&scratch, "new --base new"), "Change in live bytes: none");
    assert_contains(&scratch.mymalloc(&words("top old --base new")).reports(), "the base is newer");
}

#[test]
fn the_gate_fails_over_its_size_unless_a_frame_is_ignored() {
    let scratch = profiles();
    let gate = |args| scratch.mymalloc(&words(args));
    gate("top new --fail-over 20M").succeeds();
    assert_contains(&gate("top new --fail-over 19.9MiB").fails(), "20.0 MiB is live");
    gate("top new --base old --fail-over 8M").succeeds();
    assert_contains(&gate("top new --base old --fail-over 7M").fails(), "8.0 MiB has been added");
    gate("top old --base new --fail-over 0").succeeds();
    // 0xa is a caller, not the site.
    assert_contains(
        &top(&scratch, "new --fail-over 6M --ignore 0xa$"),
        "besides 14.0 MiB that is ignored",
    );
    gate("top new --fail-over 0 --ignore 0xa --ignore 0x2.").succeeds();
    assert_contains(&gate("top new --fail-over 0 --ignore nothing").fails(), "matches no frame");
    for (option, cause) in [
        ("--ignore=", "every frame"),
        ("--ignore=(", "regular expression"),
        ("--fail-over=lots", "a size"),
    ] {
        let output = scratch.mymalloc(&["top", "new", option]).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert_contains(&String::from_utf8_lossy(&output.stderr), cause);
    }
}

#[test]
fn json_has_the_same_figures() {
    let scratch = profiles();
    let output =
        scratch.mymalloc(&words("top new --base old --json --fail-over 1M")).output().unwrap();
    let all: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &all["failed"]), (Some(1), &json!(true)));
    assert_eq!((&all["files"][1]["pid"], &all["files"][1]["base"]), (&json!(7), &json!(true)));
    assert_eq!(all["live"]["bytes"], 8 * MIB);
    let frame = json!({ "function": null, "position": "app+0x20", "module": "app" });
    let shrunk = json!({ "bytes": -2 << 20, "blocks": -2, "frames": [frame], "via": null });
    assert_eq!(all["live"]["sites"][1], shrunk);
}

#[test]
fn a_site_lies_beyond_wrappers_and_containers() {
    let scratch = Scratch::new();
    let programs = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/inspect/programs");
    for (compiler, source) in [("c++", "containers.cpp"), ("rustc", "containers.rs")] {
        let source = format!("{programs}/{source}");
        scratch.command(compiler, &["-g", "-o", "containers", &source]).succeeds();
        scratch.preloaded(&["PROFILE=profile"], &["./containers"]).succeeds();
        // With debug information, and then with symbols alone.
        for _ in 0..2 {
            let all: Value = top(&scratch, "profile --json").parse().unwrap();
            for (rank, name) in ["load_rows", "index_rows", "keep_buffer"].iter().enumerate() {
                assert_contains(
                    &all["live"]["sites"][rank]["frames"][0]["function"].to_string(),
                    name,
                );
            }
            scratch.command("strip", &["--strip-debug", "containers"]).succeeds();
        }
    }
}

#[test]
fn names_come_from_a_binary_or_a_sysroot() {
    let scratch = Scratch::new();
    scratch.compile("sample", Link::Plain);
    scratch.compile("plugin", Link::Plugin);
    scratch.preloaded(&["PROFILE=profile"], &["./sample"]).succeeds();
    let recorded = scratch.path("sample").canonicalize().unwrap();
    let inside = scratch.path("root").join(recorded.strip_prefix("/").unwrap());
    fs::create_dir_all(inside.parent().unwrap()).unwrap();
    fs::copy(&recorded, scratch.path("copy")).unwrap();
    fs::rename(&recorded, inside).unwrap();
    for command in ["top profile", "report profile -o -"] {
        let with = |option| scratch.mymalloc(&words(&format!("{command} {option}")));
        assert_contains(&with("").reports(), "no such file here; --binary or --sysroot");
        assert_contains(&with("--binary copy").succeeds(), "sample.c:13");
        assert_contains(&with("--sysroot root").succeeds(), "sample.c:13");
        assert_contains(&with("--binary plugin").reports(), "plugin is not a file that ran");
        assert!(!with("--binary plugin").succeeds().contains("plugin.c"));
        assert_contains(&with("--binary sample.c").fails(), "not an executable");
        assert_contains(&with("--sysroot absent").fails(), "not a folder");
    }
}
