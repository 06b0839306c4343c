use std::process::Command;

use serde_json::Value;

use crate::{
    running::*,
    support::{Run, assert_contains},
};

/// A free object of 16 or 32 bytes between two survivors of a dissolved slab is too short to become a
/// hole. The library's statistics call it padding, but its snapshots and the reader call it cached.
fn count_stranded_as_cached(inside: &mut Value, outside: &Value) {
    for index in 0..inside["size_classes"].as_array().unwrap().len().min(2) {
        let capacity = format!("/size_classes/{index}/capacity");
        let count = (number(outside, &capacity) - number(inside, &capacity)) as i64;
        let bytes = count * inside["size_classes"][index]["size"].as_i64().unwrap();
        let more = [(&*capacity, count), ("/cached_blocks", count), ("/cached_bytes", bytes)];
        for (field, change) in
            more.into_iter().chain([("/header_bytes", -bytes), ("/metadata_bytes", -bytes)])
        {
            *inside.pointer_mut(field).unwrap() = (number(inside, field) as i64 + change).into();
        }
    }
}

/// A drift between the library's layout and the reader shows here.
fn agrees_with_the_library(command: &mut Command) {
    command.env("MYMALLOC_STATS", "json").env("MYMALLOC_OUTPUT", "own.json");
    let mut subject = Running::start(command.env("MYMALLOC_SNAPSHOT", "own.heap"));
    let (outside, map) = (subject.stats(), subject.ask(&["map"]).succeeds());
    assert_contains(&subject.scratch.read("heap.html"), &format!("(pid {})", subject.pid));
    subject.finish();

    let mut inside: Value = subject.scratch.read("own.json").parse().unwrap();
    count_stranded_as_cached(&mut inside, &outside);
    for field in EXACT.into_iter().chain([
        "program",
        "arguments",
        "parent_pid",
        "limit_hit_time",
        "threads_ever",
        "mistakes",
    ]) {
        assert_eq!(outside[field], inside[field], "{field}");
    }
    for field in inside.as_object().unwrap().keys() {
        assert!(outside.get(field).is_some(), "{field} is missing");
    }
    for (name, value) in outside["options"].as_object().unwrap() {
        assert_eq!(value, &inside["options"][name], "{name}");
    }
    // Writing its reports adds a little to these.
    for (field, most) in
        [("/system_calls", 50), ("/lock_acquisitions", 200), ("/resident_bytes", MIB)]
    {
        assert!(number(&outside, field).abs_diff(number(&inside, field)) < most, "{field}");
    }
    let own_map = subject.scratch.mymalloc(&["map", "own.heap"]).succeeds();
    assert_eq!(map.split_once(": ").unwrap().1, own_map.split_once(": ").unwrap().1);
    assert_contains(&subject.scratch.mymalloc(&["stats", "own.json"]).succeeds(), " blocks");
}

#[test]
fn a_preloaded_program_has_the_figures_that_it_would_give_itself() {
    agrees_with_the_library(&mut preloaded(&SUBJECT, &["quiet"]));
    let options = [("POLICY", "best-fit"), ("SLABS", "0"), ("LIMIT", "1G"), ("ON_ERROR", "warn")];
    let options = options.map(|(name, value)| (format!("MYMALLOC_{name}"), value));
    agrees_with_the_library(preloaded(&SUBJECT, &["quiet"]).envs(options));
}

#[test]
fn so_has_a_static_and_stripped_one() {
    agrees_with_the_library(Command::new(&*STATIC).arg("quiet"));
}

#[test]
fn old_blocks_and_the_rest_of_the_process_are_told_apart() {
    let subject = Running::subject(&["quiet"]);
    let stats = subject.stats();
    assert_mebibytes(&stats, "/contents/text_bytes", 3..4);
    assert_mebibytes(&stats, "/contents/zero_bytes", 44..46);
    let kinds = ["object", "text", "zero", "other", "unread"];
    let bytes = kinds.map(|kind| number(&stats, &format!("/contents/{kind}_bytes")));
    assert_eq!(bytes.iter().sum::<u64>(), stats["live_bytes"]);
    assert_eq!(stats["contents"]["sizes"][1]["size"], 200 * 1024 + 8);
    assert_eq!(stats["contents"]["sizes"][1]["blocks"], 25);

    assert_mebibytes(&stats, "/memory/stacks/rss_bytes", 2..5);
    assert_mebibytes(&stats, "/memory/shared/rss_bytes", 4..5);
    assert_mebibytes(&stats, "/memory/anonymous/rss_bytes", 6..8);
    let parts = ["heap", "metadata", "stacks", "files", "shared", "anonymous"];
    let bytes = parts.map(|part| number(&stats, &format!("/memory/{part}/rss_bytes")));
    assert_eq!(bytes.iter().sum::<u64>(), stats["rss_bytes"]);

    let text = subject.ask(&["stats"]).succeeds();
    assert_contains(&text, "anonymous mappings");
    assert!(!text.contains("swordfish") && !stats.to_string().contains("swordfish"));
}

#[test]
fn the_checkers_guarded_blocks_are_live_and_its_quarantine_is_not() {
    for (check, rate) in [("full", "10000"), ("sampled", "1")] {
        let mut command = preloaded(&SUBJECT, &["obey"]);
        let options = [("MYMALLOC_CHECK", check), ("MYMALLOC_CHECK_RATE", rate)];
        let mut subject = Running::start(command.envs(options));
        subject.order(if check == "full" { "l?t" } else { "lt" });
        let stats = subject.stats();
        assert_eq!(stats["contents"]["sizes"][0]["size"], MIB, "{check}");
        assert_eq!(stats["contents"]["sizes"][0]["blocks"], 4);
        assert_mebibytes(&stats, "/contents/other_bytes", 4..5);
        assert_mebibytes(&stats, "/live_bytes", 4..5);
        assert_contains(&subject.ask(&["map"]).succeeds(), "4.0 MiB");
        let anonymous = number(&stats, "/memory/anonymous/rss_bytes");
        subject.order("ll");
        assert!(number(&subject.stats(), "/memory/anonymous/rss_bytes") < anonymous + MIB);
    }
    let mut command = preloaded(&OBJECTS, &[]);
    assert_classes(&Running::start(command.env("MYMALLOC_CHECK", "full")).stats());
}

#[test]
fn classes_are_named_in_a_stripped_program() {
    let subject = Running::start(&mut preloaded(&OBJECTS, &[]));
    assert_classes(&subject.stats());
    assert_contains(&subject.ask(&["stats"]).succeeds(), "shop::Order<long>");
}

#[test]
fn without_rtti_they_are_named_from_the_files_of_its_container() {
    if !can_unshare() {
        return;
    }
    let program = compile("objects.cpp", "plain", &["-fno-rtti"]);
    let subject = Running::start(&mut contained(&program, ""));
    assert!(!subject.scratch.path("box/program").exists());
    assert_classes(&subject.ask(&["stats", "--json", "--children"]).succeeds().parse().unwrap());
}

#[test]
fn a_forking_server_counts_what_is_inherited_once() {
    let mut subject = Running::subject(&["server"]);
    let lines = subject.ask(&["stats", "--json", "--children"]).succeeds();
    let all: Vec<Value> = lines.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(all.len(), 3);
    let sum = |pointer| all.iter().map(|it| number(it, pointer)).sum::<u64>() as f64 / MIB as f64;
    assert_eq!(sum("/live_bytes").round(), 30.0);
    // Huge pages may add to these.
    assert!((13.9..21.0).contains(&sum("/memory/heap/proportional_bytes")));
    assert!((5.9..13.0).contains(&sum("/memory/heap/private_bytes")));
    assert!(all.iter().all(|it| it["cgroup"] == all[0]["cgroup"]));
    assert_eq!(subject.ask(&["map", "--children"]).succeeds().lines().count(), 3);
    assert_contains(&subject.ask(&["stats", "--children"]).succeeds(), "Processes");
    subject.finish();
}

#[test]
fn a_process_that_is_stuck_inside_malloc_is_read() {
    let mut subject = Running::subject(&["locked"]);
    assert_mebibytes(&subject.stats(), "/live_bytes", 5..9);
    subject.finish();
}

#[test]
fn a_busy_program_is_read_and_trimmed_and_notices_nothing() {
    let mut subject = Running::subject(&["busy"]);
    for _ in 0..4 {
        let stats = subject.stats();
        let sizes = stats["contents"]["sizes"].as_array().unwrap();
        assert!(
            sizes.iter().any(|it| it["size"] == 400 * 1024 + 8 && it["blocks"] == 20),
            "{stats}"
        );
        subject.ask(&["map"]).succeeds();
        assert_contains(&subject.ask(&["trim"]).succeeds(), " returned ");
    }
    subject.finish();
}
