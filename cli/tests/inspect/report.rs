//! `mymalloc report`.

use std::fs;

use regex_lite::Regex;
use serde_json::{Value, json};

use crate::{
    forge::{self, MIB},
    support::{Link, Run, Scratch, assert_contains, mebibytes},
};

const MARKUP: &str = "<img src=x onerror=\"document.title='ran'\">;&amp; 7";

/// The page as it reads, without its tags.
fn text(page: &str) -> String {
    let hidden =
        Regex::new("(?s)<script.*?</script>|<style>.*?</style>|</?code[^>]*>|</?b>").unwrap();
    let page = hidden.replace_all(page, "");
    let text = Regex::new("<[^>]*>").unwrap().replace_all(&page, " ");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn report(scratch: &Scratch, args: &[&str]) -> String {
    text(&scratch.mymalloc(&["report", "-o", "-"]).args(args).succeeds())
}

fn report_on(statistics: &Value) -> String {
    let scratch = Scratch::new();
    scratch.write("s", statistics.to_string());
    report(&scratch, &["s"])
}

/// In the folder `files`: a leak at 0x10, a cache that fills at 0x20, and a burst at 0x30.
pub fn service(program: &str) -> Scratch {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("files")).unwrap();
    let rows = [[0, 10, 2, 2, 0], [30, 120, 110, 100, 4], [60, 60, 50, 40, 4]];
    scratch.write("files/s", forge::statistics(program, 4242, &rows).to_string());
    scratch.write("files/h", forge::snapshot(program, &[&[1, 0, 40 * MIB + 8]]));
    // The names run against time.
    for (step, name) in (1..).zip(["f", "e", "d", "c", "b", "a"]) {
        let stacks: [(&[u64], _, _); 3] =
            [(&[0x10, 1], 5 * step, 15), (&[0x20, 1], 5 * step.min(2), 10), (&[0x30, 1], 0, 75)];
        scratch.write(&format!("files/{name}"), forge::profile(program, 4242, 10 * step, &stacks));
    }
    scratch
}

#[test]
fn the_verdict_answers_the_three_questions() {
    let page = report(&service("/srv/app"), &["files"]);
    for part in [
        "pid 4242 · started 2026-03-01 14:05:09 UTC · seen for 1 min",
        "app reached 120.0 MiB, mostly live data.",
        "At the peak it held 120.0 MiB: 100.0 MiB live, 4.0 MiB cached, 6.0 MiB fragmented \
         and 10.0 MiB not malloc's at all.",
        "At exit it held 60.0 MiB: 40.0 MiB live",
        "At the peak, the most was held by app+0x30 (75.0 MiB), app+0x10 (15.0 MiB) and app+0x20",
        "At the end, by app+0x10 (30.0 MiB) and app+0x20 (10.0 MiB).",
        "What kept growing: app+0x10 (25.0 MiB from 10 s on).",
        "What rose and has stopped: app+0x20 (5.0 MiB from 10 s to 20 s).",
        "All allocated 140.0 MiB",
        "live 40.0 MiB + cached 0 B + free 0 B + headers 8 B",
        "no symbols for /srv/app",
    ] {
        assert_contains(&page, part);
    }
}

#[test]
fn the_cause_is_named() {
    let page = |row| report_on(&forge::statistics("python3", 1, &[row]));
    let outside = page([1, 333, 20, 18, 1]);
    assert_contains(&outside, "python3 reached 333.0 MiB, mostly memory that is not malloc's.");
    assert_contains(&outside, "malloc accounts for only 20.0 MiB");
    // Half is waste, whether it lies in slabs or in holes.
    for cached in [0, 48] {
        assert_contains(&page([1, 104, 100, 50, cached]), "That is 50% fragmentation");
    }
    for (live, idle) in [(0, 12), (1, 11)] {
        let empty = page([1, 16, 12, live, 0]);
        assert_contains(&empty, &format!("0 B fragmented, {idle}.0 MiB idle"));
        assert_contains(&empty, "Fragmentation cached and fragmented, of the heap – –");
        assert!(!empty.contains("% fragmentation"), "{empty}");
    }
    assert_contains(&page([1, 104, 100, 1, 0]), "That is 99% fragmentation");
    assert_contains(&page([1, 12, 8, 108, 0]), "100.0 MiB was live but never touched");
}

#[test]
fn a_peak_between_readings_is_not_explained_by_them() {
    let mut statistics = forge::statistics("app", 1, &[[1, 10, 8, 8, 0]]);
    statistics["peak_rss_bytes"] = json!(500 * MIB);
    statistics["peak_bytes"] = json!(490 * MIB);
    let page = report_on(&statistics);
    assert_contains(&page, "app reached 500.0 MiB. No reading caught the peak");
    assert_contains(&page, "never had more than 490.0 MiB in use");
    statistics["peak_rss_bytes"] = json!(10 * MIB + MIB / 10);
    assert_contains(&report_on(&statistics), "Near the peak it held 10.0 MiB");
}

#[test]
fn each_process_has_a_section() {
    let scratch = Scratch::new();
    let process = |pid, rss| forge::statistics("app", pid, &[[1, rss, 1, 1, 0]]);
    let mut restarted = process(7, 30);
    restarted["start_time"] = json!(forge::START - 100);
    scratch.write(
        "s",
        format!("{}\n{}\nmymalloc: a message\n{restarted}\n", process(7, 10), process(8, 20)),
    );
    scratch.write("p", forge::profile("app", 8, 1, &[(&[0x10], 3, 3)]));
    let page = report(&scratch, &["s", "p"]);
    assert_contains(&page, "Of 3 processes");
    assert_contains(&page, "s: lines that are not statistics: 1");
    let sections: Vec<_> = page.split("· seen for").skip(1).collect();
    for (section, rss) in sections.iter().zip(["30.0", "20.0", "10.0"]) {
        assert_contains(section, &format!("app reached {rss} MiB"));
        assert_eq!(section.contains("app+0x10"), rss == "20.0");
    }
}

#[test]
fn each_start_of_a_container_keeps_its_own_map() {
    let scratch = Scratch::new();
    for size in [20, 10] {
        let mut statistics = forge::statistics("app", 4242, &[[size, size, size, size, 0]]);
        statistics["start_time"] = json!(forge::START + size);
        fs::create_dir(scratch.path(&size.to_string())).unwrap();
        scratch.write(&format!("{size}/s"), statistics.to_string());
        scratch.write(&format!("{size}/h"), forge::snapshot("app", &[&[1, 0, size * MIB]]));
    }
    let page = report(&scratch, &["10", "20"]);
    let (larger, smaller) = page.split_once("app reached 10.0 MiB").unwrap();
    assert_contains(larger, "live 20.0 MiB + cached");
    assert_contains(smaller, "live 10.0 MiB + cached");
}

#[test]
fn a_bad_file_is_named_and_the_others_are_used() {
    let scratch = service("app");
    let whole = fs::read(scratch.path("files/a")).unwrap();
    scratch.write("cut", &whole[..40]);
    let errors = scratch.mymalloc(&["report", "files", "cut", "absent"]).fails();
    assert_contains(&errors, "cannot read absent: No such file or directory\n");
    assert_contains(
        &text(&scratch.read("report.html")),
        "cannot read cut: the profile is truncated",
    );
    assert_contains(&scratch.read("report.html"), "reached 120.0 MiB");

    assert_contains(&scratch.mymalloc(&["report", "cut", "-o", "new"]).fails(), "no statistics");
    assert!(!scratch.path("new").exists());
    for (contents, cause) in [
        (r#"{"version":2,"heap_bytes":1}"#, "version 2 is newer"),
        (r#"{"version":1,"heap_bytes":1,"pi"#, "truncated"),
        (r#"{"version":1,"heap_bytes":18446744073709551615}"#, "impossibly large"),
        ("mymalloc: ./app (pid 7) at exit\n", "MYMALLOC_STATS=json writes"),
    ] {
        scratch.write("bad", contents);
        assert_contains(&scratch.mymalloc(&["report", "bad"]).fails(), cause);
    }
}

#[test]
fn the_first_releases_files_make_one_section() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/inspect/release-0.1.0");
    let page = report(&Scratch::new(), &[folder]);
    assert_contains(&page, "The heap of sample reached 41.4 MiB.");
    assert_contains(&page, "sample+0x11bc (40.0 MiB)");
    assert!(!page.contains("processes"), "{page}");
}

#[test]
fn the_map_and_the_metrics_agree_with_the_statistics() {
    let scratch = Scratch::new();
    scratch.compile("layouts", Link::Shared);
    for layout in ["holes", "sparse-slabs"] {
        let (json, metrics) = (format!("{layout}.json"), format!("{layout}.prom"));
        let run = |options: &[&str]| scratch.preloaded(options, &["./layouts", layout]).succeeds();
        run(&["STATS=prometheus", &format!("OUTPUT={metrics}")]);
        run(&["STATS=json", &format!("OUTPUT={json}"), "SNAPSHOT=heap"]);
        let statistics: Value = scratch.read(&json).parse().unwrap();
        let page = report(&scratch, &[&json, "heap"]);
        let sum = &page[page.find("first-fit live ").unwrap()..];
        for key in ["live", "cached", "free", "header"] {
            let shown = sum.split_once(key).unwrap().1.trim_start_matches('s');
            let told = statistics[format!("{key}_bytes")].as_f64().unwrap() / MIB as f64;
            assert!((mebibytes(shown) - told).abs() <= 0.051, "{key} {told}: {sum}");
        }
        let live =
            format!("{:.1} MiB live, ", statistics["live_bytes"].as_f64().unwrap() / MIB as f64);
        assert_contains(&page, &live);
        assert_contains(&report(&scratch, &[&metrics]), &live);
    }
}

#[test]
fn names_stay_text() {
    let scratch = service(&format!("{MARKUP}\x1b[2J"));
    assert!(!scratch.mymalloc(&["report", "files"]).succeeds().contains('\x1b'));
    assert!(!scratch.mymalloc(&["top", "files/a"]).succeeds().contains('\x1b'));
    let page = scratch.read("report.html");
    assert!(!page.contains("<img"));
    assert_contains(&page, "&lt;img src=x");
}

#[test]
fn many_stacks_make_a_page_of_bounded_size() {
    let scratch = Scratch::new();
    let offsets: Vec<Vec<u64>> =
        (1..=1000).map(|stack| (0..8).map(|it| stack * 8 + it).collect()).collect();
    let stacks: Vec<_> = offsets.iter().map(|it| (&it[..], 1, 1)).collect();
    scratch.write("p", forge::profile("app", 1, 1, &stacks));
    scratch.mymalloc(&["report", "p"]).succeeds();
    let page = scratch.read("report.html");
    assert!(page.len() < 4 << 20, "{}", page.len());
    assert_contains(&page, "all (1,048,576,000 bytes");
}

#[test]
fn a_short_run_gets_no_verdict_on_growth() {
    let scratch = Scratch::new();
    for (name, seconds, live) in [("a", 1, 10), ("b", 2, 10), ("c", 60, 50)] {
        scratch.write(name, forge::profile("app", 1, seconds, &[(&[0x10], live, live)]));
    }
    let page = report(&scratch, &["a", "b"]);
    assert_contains(&page, "1 s is too short to tell whether anything keeps growing.");
    let page = report(&scratch, &["b", "c"]);
    assert_contains(
        &page,
        "Too short to tell whether it keeps growing: app+0x10 (40.0 MiB from 2 s on)",
    );
    assert_contains(&page, "Kept growing unclear");
}

#[test]
fn the_page_and_top_agree_and_other_figures_are_explained() {
    let scratch = service("app");
    let mut statistics: Value = scratch.read("files/s").parse().unwrap();
    statistics["live_bytes"] = json!(43 * MIB);
    scratch.write("files/s", statistics.to_string());
    let page = report(&scratch, &["files"]);
    let lists = text(&scratch.mymalloc(&["top", "files/a"]).succeeds()).replace(" ? ", " ");
    for row in
        ["30.0 MiB 75.0% 30 app+0x10 10.0 MiB 25.0% 10 app+0x20", "45.0 MiB 32.1% 45 app+0x10"]
    {
        assert_contains(&page, row);
        assert_contains(&lists, row);
    }
    assert_contains(
        &page,
        "40.0 MiB. This is an estimate from samples, as in mymalloc top. The verdict's 43.0 MiB live",
    );
    assert_contains(&page, "so it differs from the 43.0 MiB that was live at exit");
}

#[test]
fn growth_that_no_profile_explains_is_still_told() {
    let page = |row: fn(u64) -> [u64; 5]| {
        report_on(&forge::statistics("app", 1, &(0..=6).map(row).collect::<Vec<_>>()))
    };
    let mapped = page(|time| [time, 10 + 20 * time, 5, 5, 0]);
    assert_contains(&mapped, "What is not malloc's kept growing, by 120.0 MiB since the start.");
    let live = page(|time| [time, 10 + 20 * time, 20 * time, 20 * time, 0]);
    assert_contains(&live, "Its live bytes rose by 120.0 MiB since the start");
    assert!(!live.contains("malloc's kept growing") && !mapped.contains("live bytes rose"));
}

#[test]
fn idle_pages_are_not_fragmentation() {
    let mut statistics = forge::statistics("app", 1, &[[1, 154, 150, 90, 0], [2, 104, 100, 40, 0]]);
    statistics["idle_bytes"] = json!(58 * MIB);
    statistics["idle_history"] = json!([59 * MIB, 58 * MIB]);
    let page = report_on(&statistics);
    assert_contains(&page, "90.0 MiB live, 0 B cached, 1.0 MiB fragmented, 59.0 MiB idle");
    assert_contains(&page, "40.0 MiB live, 0 B cached, 2.0 MiB fragmented, 58.0 MiB idle");
    assert!(!page.contains("% fragmentation"), "{page}");

    let scratch = Scratch::new();
    scratch.write(
        "h",
        forge::snapshot("app", &[&[1, 0, 40 * MIB + 1024], &[2, 0, 60 * MIB - 1024, 0]]),
    );
    assert_contains(&report(&scratch, &["h"]), "3.0 KiB fragmented and 60.0 MiB idle");
}

#[test]
fn the_process_that_matters_is_named() {
    let scratch = Scratch::new();
    // The first has touched more of the memory that they all share.
    let mut lines = format!("{}\n", forge::statistics("postgres", 1, &[[60, 140, 2, 1, 0]]));
    for pid in 2..9 {
        lines += &format!("{}\n", forge::statistics("postgres", pid, &[[60, 20, 2, 1, 0]]));
    }
    let mut verdict = |pid, rows: &[[u64; 5]]| {
        lines += &format!("{}\n", forge::statistics("postgres: app", pid, rows));
        scratch.write("s", &lines);
        scratch.mymalloc(&["report", "s"]).succeeds()
    };
    assert_contains(&verdict(9, &[[60, 90, 80, 79, 0]]), "(pid 9) had the most memory of its own");
    let leak: Vec<_> = (1..=6).map(|it| [10 * it, 10 + 5 * it, 5 * it, 5 * it, 0]).collect();
    assert_contains(
        &verdict(10, &leak),
        "Of 10 processes, postgres: app (pid 10) is the one to look at",
    );
}

#[test]
fn endings_and_the_limit_are_told() {
    let scratch = Scratch::new();
    let process = |program, pid, seconds, fields: Value| {
        let mut record = forge::statistics(program, pid, &[[seconds, 10 + seconds, 5, 5, 0]]);
        record.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        format!("{record}\n")
    };
    let start = forge::START;
    let limit = json!({ "limit_hit_time": start + 7, "options": { "limit": 64 * MIB } });
    let lines = [
        process("stopped", 1, 100, json!({ "signal": 15, "arguments": ["--shard", "3"] })),
        process("lost", 2, 20, json!({ "moment": "periodic", "report_interval": 5 })),
        process("alive", 3, 97, json!({ "moment": "periodic", "report_interval": 5 })),
        process("launcher", 4, 2, json!({ "moment": "exec" })),
        process("server", 4, 50, json!({ "start_time": start + 2 })),
        process("limited", 5, 9, limit),
    ];
    scratch.write("s", lines.concat());
    let page = report(&scratch, &["s"]);
    for part in [
        "Of 5 processes",
        "stopped --shard 3 1 110.0 MiB 5.0 MiB – killed by SIGTERM",
        "lost 2 30.0 MiB 5.0 MiB – killed or crashed",
        "alive 3 107.0 MiB 5.0 MiB – running",
        "It ran launcher until an exec after 2 s.",
        "It hit its MYMALLOC_LIMIT of 64.0 MiB after 7 s",
    ] {
        assert_contains(&page, part);
    }
}

#[test]
fn many_processes_make_a_page_of_bounded_size() {
    let scratch = Scratch::new();
    let line = |pid| format!("{}\n", forge::statistics("app", pid, &[[1, pid.into(), 1, 1, 0]]));
    scratch.write("s", (1..=2000).map(line).collect::<String>());
    let verdict = scratch.mymalloc(&["report", "s"]).succeeds();
    assert_contains(&verdict, "Of 2,000 processes, app (pid 2000)");
    let page = scratch.read("report.html");
    assert!(page.len() < 1 << 20, "{}", page.len());
    assert_contains(&page, "1,936 smaller processes are not listed");
}
