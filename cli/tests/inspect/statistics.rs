//! `MYMALLOC_STATS` and `mymalloc_stat`.

use std::{fs, time::SystemTime};

use serde_json::{Value, json};

use crate::support::{Link, Run, Scratch, assert_contains, assert_near, mebibytes};

/// What programs/known.c still holds at exit: half of its objects and half of its blocks.
const KEPT: u64 = 5000 * 96 + 50 * 140_008;

fn known() -> Scratch {
    let scratch = Scratch::new();
    scratch.compile("known", Link::Shared);
    scratch
}

#[test]
fn the_figures_match_known_allocations_and_add_up() {
    let options = ["STATS=json", "POLICY=bf", "LIMIT=1G"];
    let report: Value = known().preloaded(&options, &["./known"]).reports().parse().unwrap();
    let sum = |names: &[&str]| names.iter().map(|&it| report[it].as_u64().unwrap()).sum::<u64>();
    assert_eq!(
        sum(&["heap_bytes", "mapped_bytes"]),
        sum(&["live_bytes", "cached_bytes", "free_bytes", "header_bytes"])
    );
    // The C library keeps a little for the thread.
    assert!((KEPT..KEPT + 2048).contains(&sum(&["live_bytes"])), "{report}");
    assert!((1..sum(&["metadata_bytes"])).contains(&sum(&["header_bytes"])), "{report}");
    assert!(sum(&["header_bytes"]) < KEPT / 100, "{report}");
    assert_near(report["fragmentation"].as_f64().unwrap(), 0.45, 0.05);
    let classes = report["size_classes"].as_array().unwrap();
    assert_eq!(classes.iter().find(|class| class["size"] == 96).unwrap()["live_blocks"], 5000);
    for (pointer, expected) in [
        ("/version", json!(1)),
        ("/threads_ever", json!(2)),
        ("/options/policy", json!("best-fit")),
        ("/options/limit", json!(1 << 30)),
        ("/options/profile", json!(null)),
    ] {
        assert_eq!(report.pointer(pointer), Some(&expected), "{pointer}");
    }
}

#[test]
fn the_table_shows_the_same_in_human_units() {
    let table = known().preloaded(&["STATS=1"], &["./known"]).reports();
    assert!(table.starts_with("mymalloc: ./known (pid ") && table.lines().count() < 20, "{table}");
    let row = |name: &str| mebibytes(table.split_once(&format!("\n  {name} ")).unwrap().1);
    assert_near(row("live"), KEPT as f64 / f64::from(1 << 20), 0.01);
    assert_near(["live", "cached", "free", "metadata"].map(row).iter().sum(), row("= total"), 0.02);
    assert_contains(&table, "  5000  ");
    assert_contains(&table, "slabs=1");
}

#[test]
fn fragmentation_is_the_share_of_resident_memory_that_is_not_in_use() {
    let scratch = Scratch::new();
    scratch.compile("service", Link::Plain);
    let table = |steps| scratch.preloaded(&["STATS=1"], &["./service", steps]).reports();
    let half = table("halve");
    let (_, percent) = half.split_once("fragmentation ").expect(&half);
    assert_near(percent.split_once('%').unwrap().0.parse().unwrap(), 50.0, 0.1);
    for steps in ["", "spike"] {
        assert!(!table(steps).contains("fragmentation"), "{steps}");
    }
}

#[test]
fn the_time_and_the_memory_that_is_not_mallocs_are_told() {
    let scratch = Scratch::new();
    scratch.compile("service", Link::Plain);
    let report = |option| scratch.preloaded(&[option], &["./service", "spike map"]).reports();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let (before, json, after) = (now(), report("STATS=json").parse::<Value>().unwrap(), now());
    let number = |name: &str| json[name].as_f64().unwrap();
    assert!([before, number("start_time"), number("time"), after].is_sorted(), "{json}");
    assert_near((number("rss_bytes") - number("resident_bytes")) / f64::from(1 << 20), 34.0, 0.1);
    assert!(number("peak_rss_bytes") > f64::from(60 << 20), "{json}");
    let table = report("STATS=1");
    assert_near(mebibytes(table.split_once("RSS, of which").unwrap().1), 34.0, 0.1);
}

#[test]
fn a_stream_is_not_taken_for_a_file() {
    let scratch = Scratch::new();
    for output in ["OUTPUT=stderr", "OUTPUT=-", "OUTPUT='stderr'"] {
        let options = ["STATS=\"1\"", "PROFILE=off", "SNAPSHOT=0", output];
        assert!(scratch.preloaded(&options, &["true"]).reports().starts_with("mymalloc: true"));
    }
    let out = scratch.preloaded(&["STATS=1", "OUTPUT=stdout"], &["ls"]).succeeds();
    assert!(out.starts_with("mymalloc: ls"), "{out}");
    assert_eq!(scratch.files_starting(""), [""; 0]);
    let report = scratch.preloaded(&["STATS=1", "OUTPUT=no/log"], &["true"]).reports();
    assert_contains(&report, "no/log: No such file or directory\n");
}

/// The metrics of a program with an awkward name, in the file `metrics`.
fn metrics() -> Scratch {
    let (scratch, name) = (known(), "./a \"b\"\\\né");
    fs::rename(scratch.path("known"), scratch.path(name)).unwrap();
    for _ in 0..2 {
        scratch.preloaded(&["STATS=prometheus", "OUTPUT=metrics"], &[name]).succeeds();
    }
    scratch
}

#[test]
fn metrics_replace_those_before() {
    let text = metrics().read("metrics");
    let start = r#"mymalloc_live_bytes{program="./a \"b\"\\\né",pid=""#;
    let lines: Vec<_> = text.lines().filter(|line| line.starts_with(start)).collect();
    assert_eq!(lines.len(), 1, "{text}");
    assert_near(lines[0].rsplit(' ').next().unwrap().parse().unwrap(), KEPT as f64, 0.001);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let scratch = metrics();
    let mut promtool = scratch.command("promtool", &["check", "metrics"]);
    assert_eq!(promtool.stdin(fs::File::open(scratch.path("metrics")).unwrap()).reports(), "");
}

#[test]
fn a_program_that_closes_standard_error_still_reports() {
    assert_contains(&Scratch::new().preloaded(&["STATS=1"], &["ls"]).reports(), "mymalloc: ls");
}

#[test]
fn a_script_gets_the_descriptors_that_it_picks() {
    let scratch = Scratch::new();
    let script = r#"for n in 3 9 10 20 99 100 200 201 250 300 500 999 1000; do
        eval "exec $n>>file"; echo -n . >&$n; done"#;
    scratch.preloaded(&["STATS=1"], &["bash", "-c", script]).succeeds();
    assert_eq!(scratch.read("file"), ".".repeat(13));
}

#[test]
fn each_child_reports_to_its_own_file() {
    let scratch = Scratch::new();
    scratch.compile("layouts", Link::Shared);
    scratch.preloaded(&["STATS=json", "OUTPUT=stats.%p"], &["./layouts", "children"]).succeeds();
    let files = scratch.files_starting("stats.");
    assert_eq!(files.len(), 3);
    for file in files {
        let report: Value = scratch.read(&file).parse().unwrap();
        assert_eq!(file, format!("stats.{}", report["pid"]));
    }
}

#[test]
fn any_program_name_is_valid_json() {
    let (scratch, name) = (known(), "./a \"b\"\\\né");
    fs::rename(scratch.path("known"), scratch.path(name)).unwrap();
    let report: Value = scratch.preloaded(&["STATS=json"], &[name]).reports().parse().unwrap();
    assert_eq!(report["program"], name);
}
