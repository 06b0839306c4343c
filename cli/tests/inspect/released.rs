//! What release 0.1.0 wrote and accepted keeps working. Never edit these to suit a change.
//!
//! That release made the files in `release-0.1.0/` from `programs/sample.c`.

use serde_json::{Value, json};

use crate::support::{Link, Run, Scratch, assert_contains, library};

const SNAPSHOT: &[u8] = include_bytes!("release-0.1.0/snapshot.heap");
const PROFILE: &[u8] = include_bytes!("release-0.1.0/profile.pb");
const STATISTICS: &str = include_str!("release-0.1.0/statistics.json");
const COMPARISON: &str = include_str!("release-0.1.0/compare.json");

fn sample() -> Scratch {
    let scratch = Scratch::new();
    scratch.compile("sample", Link::Plain);
    scratch
}

fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

/// Every field of `old` is in `new`, with the same type.
fn assert_has_fields(new: &Value, old: &Value, path: &str) {
    let kind = |value: &Value| (std::mem::discriminant(value), value.is_f64());
    assert_eq!(kind(new), kind(old), "{path}: {new} against {old}");
    let field = |key: &str| new.get(key).unwrap_or_else(|| panic!("{path}/{key} is gone"));
    for (key, old) in old.as_object().into_iter().flatten() {
        assert_has_fields(field(key), old, &format!("{path}/{key}"));
    }
    for (index, old) in old.as_array().into_iter().flatten().enumerate() {
        assert_has_fields(&new[index], old, &format!("{path}/{index}"));
    }
}

#[test]
fn its_snapshot_is_read_whole() {
    let scratch = Scratch::new();
    scratch.write("old", SNAPSHOT);
    for (flags, page) in [("", "heap.html"), ("-o short", "short"), ("--output long", "long")] {
        let verdict = scratch.mymalloc(&words(&format!("map old old {flags}"))).succeeds();
        for figure in ["42.8 MiB", "41.4 MiB (97%)", "40.0 MiB"] {
            assert_contains(&verdict, figure);
        }
        assert_contains(&scratch.read(page), "./sample");
    }
}

#[test]
fn its_profile_is_read_whole() {
    let scratch = Scratch::new();
    scratch.write("old", PROFILE);
    let top = |flags| words(&scratch.mymalloc(&words(flags)).succeeds()).join(" ");
    let all = top("top old");
    for part in [
        "one sample per 64.0 KiB",
        "Live at exit: 41.4 MiB",
        "40.0 MiB 96.6% 1 ? sample+0x11bc",
        "1.3 MiB 3.2% 10 ? sample+0x1194",
        "64.0 KiB 0.2% 683 ? sample+0x1172",
        "Allocated in total: 42.7 MiB",
        "2.7 MiB 6.2% 20 ? sample+0x1194",
    ] {
        assert_contains(&all, part);
    }
    let first = top("top old -n 1 -d 2");
    assert!(first.contains("sample+0x11bc") && !first.contains("sample+0x1194"), "{first}");
    assert_eq!(top("top old --limit 1 --depth 2"), first);
}

#[test]
fn its_statistics_fields_are_all_written() {
    let scratch = sample();
    let options = "STATS=json OUTPUT=statistics SNAPSHOT=heap SNAPSHOT_SIGNAL=USR2 \
                   PROFILE=profile PROFILE_INTERVAL=64k LIMIT=1G";
    assert_eq!(scratch.preloaded(&words(options), &["./sample"]).reports(), "");
    let mut new: Value = scratch.read("statistics").parse().unwrap();
    let old: Value = STATISTICS.parse().unwrap();
    new["size_classes"].as_array_mut().unwrap().retain(|class| class["size"] == 96);
    assert_has_fields(&new, &old, "");
    assert_eq!((&new["version"], &new["program"]), (&old["version"], &old["program"]));
}

#[test]
fn its_variables_take_all_their_values() {
    let scratch = sample();
    let file = |name| json!(scratch.path(name).canonicalize().unwrap());
    let in_force = |setting: &str| {
        let options = ["STATS=json", "OUTPUT=out", "SNAPSHOT=heap", "PROFILE=profile", setting];
        scratch.write("out", "");
        assert_eq!(scratch.preloaded(&options, &["./sample"]).reports(), "", "{setting}");
        scratch.read("out").parse::<Value>().unwrap()["options"].take()
    };
    let paths = in_force("LIMIT=");
    assert_eq!(
        ["output", "snapshot", "profile"].map(|key| paths[key].clone()),
        ["out", "heap", "profile"].map(file)
    );
    for (name, spellings, value) in [
        ("POLICY", "first-fit first_fit first ff", json!("first-fit")),
        ("POLICY", "best-fit best_fit best bf", json!("best-fit")),
        ("SLABS", "1 on true yes", json!(1)),
        ("SLABS", "0 off false no", json!(0)),
        ("LIMIT", "512M 512MB 512MiB 0.5g", json!(512 << 20)),
        ("HUGE_PAGES", "auto", json!("auto")),
        ("HUGE_PAGES", "0", json!("0")),
        ("HUGE_PAGES", "1", json!("1")),
        ("BACKGROUND_PURGE", "0", json!(0)),
        ("BACKGROUND_PURGE", "1", json!(1)),
        ("ON_ERROR", "abort", json!("abort")),
        ("ON_ERROR", "warn", json!("warn")),
        ("SNAPSHOT_AT", "exit", json!("exit")),
        ("SNAPSHOT_AT", "peak", json!("peak")),
        ("SNAPSHOT_SIGNAL", "USR2 SIGUSR2 12", json!(12)),
        ("PROFILE_INTERVAL", "512K", json!(512 << 10)),
    ] {
        for spelling in words(spellings) {
            let setting = format!("{name}={spelling}");
            assert_eq!(in_force(&setting)[name.to_lowercase()], value, "{setting}");
        }
    }
    assert_eq!(scratch.preloaded(&["STATS=0"], &["./sample"]).reports(), "");
    assert_contains(&scratch.preloaded(&["STATS=1"], &["./sample"]).reports(), "./sample (pid ");
}

#[test]
fn its_flags_of_run_and_completions_work() {
    let scratch = sample();
    let flags = "run --policy best-fit --stats --map page --profile profile -- ./sample";
    assert_contains(&scratch.with_library(&words(flags)).reports(), "best-fit");
    assert_contains(&scratch.read("page"), "./sample");
    assert_contains(&scratch.mymalloc(&["top", "profile"]).succeeds(), "sample.c");
    for shell in words("bash zsh fish elvish powershell") {
        assert_contains(&scratch.mymalloc(&["completions", shell]).succeeds(), "compare");
    }
}

#[test]
fn its_flags_and_fields_of_compare_work() {
    let scratch = sample();
    let old: Value = COMPARISON.parse().unwrap();
    for runs in ["-n", "--runs"] {
        let flags = format!(
            "compare --json {runs} 2 --warmup 0 --input sample.c --only glibc,best-fit \
             --env best-fit:MYMALLOC_SLABS=1 -- ./sample"
        );
        let new: Value = scratch.with_library(&words(&flags)).succeeds().parse().unwrap();
        assert_has_fields(&new, &old, "");
        for same in
            ["/version", "/command", "/runs", "/allocators/1/name", "/allocators/1/environment"]
        {
            assert_eq!(new.pointer(same), old.pointer(same), "{same}");
        }
    }
    let with = format!("added={}", library().display());
    let flags = ["compare", "-n", "1", "--with", &with, "--only", "added", "./sample"];
    assert_contains(&scratch.with_library(&flags).succeeds(), "added");
}
