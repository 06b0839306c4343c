//! `MYMALLOC_STATS` and `mymalloc_stat`.

use std::fs;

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
