//! `mymalloc map` on snapshots that are written here, from docs/formats.md.

use std::fs;

use crate::{
    browser::Browser,
    forge::snapshot,
    support::{Run, Scratch, assert_contains},
};

const KIB: u64 = 1024;
const HOSTILE_NAME: &str = "</script><img src=x onerror=\"document.title='ran'\">&amp;";

/// Four quarters: a used block, a half-full slab, a resident hole and a returned hole.
fn quarters(program: &str) -> Vec<u8> {
    let size = 64 * KIB;
    let slab = [3, 0, size, 64, 1024, 512];
    snapshot(program, &[&[1, 0x10000, size], &slab, &[2, 0, size, 0], &[2, 0, size, size]])
}

fn verdict(records: &[&[u64]]) -> String {
    let scratch = Scratch::new();
    scratch.write("s", snapshot("program", records));
    scratch.mymalloc(&["map", "s"]).succeeds()
}

#[test]
fn the_sentence_says_where_the_memory_is() {
    assert_eq!(verdict(&[]), "s: The heap holds no memory.\n");
    assert_eq!(
        verdict(&[&[1, 0, KIB], &[4, 0, 2 * KIB], &[2, 0, 9 * KIB, 8 * KIB]]),
        "s: The heap holds 4.0 KiB, of which 3.0 KiB (75%) is in use. \
         The largest part, 2.0 KiB, is in large blocks with their own mappings.\n"
    );
    assert_contains(
        &verdict(&[&[2, 0, 2 * KIB, 0], &[1, 0, 32], &[2, 0, KIB, 0]]),
        "3.0 KiB is free but split over 2 holes, the largest 2.0 KiB.",
    );
    assert_contains(
        &verdict(&[&[3, 0, 4 * KIB, 16, 256, 256], &[3, 0, 16 * KIB, 512, 32, 2]]),
        "15.0 KiB is unused room in slabs, above all those of 512-byte objects.",
    );
}

#[test]
fn a_bad_file_is_refused_by_cause() {
    let scratch = Scratch::new();
    let refusal = |contents: &[u8]| {
        scratch.write("bad", contents);
        scratch.mymalloc(&["map", "bad"]).fails()
    };
    let whole = quarters("p");
    for length in 1..whole.len() {
        assert_contains(&refusal(&whole[..length]), "cannot read bad: the snapshot is truncated");
    }
    assert_contains(&refusal(b""), "empty");
    assert_contains(&refusal(b"<!DOCTYPE html>"), "not a mymalloc snapshot");
    assert_contains(&refusal(b"MYMSNAP\n\x02"), "version 2 is newer");
    assert_contains(&refusal(&snapshot("p", &[&[9, 0, 16]])), "unknown record 9");
    assert_contains(&refusal(&snapshot("p", &[&[1, 0, 32], &[1, u64::MAX, 32]])), "overlap");
    for record in [&[1, 0, 0][..], &[1, 8, u64::MAX], &[2, 0, 16, 17], &[3, 0, 64, 16, 4, 5]] {
        assert_contains(&refusal(&snapshot("p", &[record])), "impossible sizes");
    }
    assert_contains(&scratch.mymalloc(&["map", "absent"]).fails(), "No such file");
    assert!(!scratch.path("heap.html").exists());
}

#[test]
fn a_snapshot_is_not_overwritten_by_the_page() {
    let scratch = Scratch::new();
    scratch.write("s", quarters("p"));
    assert_contains(&scratch.mymalloc(&["map", "s", "-o", "s"]).fails(), "is a snapshot");
    assert_eq!(fs::read(scratch.path("s")).unwrap(), quarters("p"));
}

#[test]
fn names_stay_text() {
    let scratch = Scratch::new();
    scratch.write("<u>name", quarters(HOSTILE_NAME));
    scratch.mymalloc(&["map", "<u>name"]).succeeds();
    let page = scratch.read("heap.html");
    assert!(!page.contains("<img") && !page.contains("<u>"));
    assert_contains(&page, "&lt;/script&gt;&lt;img");
}

#[test]
fn a_million_blocks_make_a_small_page() {
    let scratch = Scratch::new();
    let pair: [&[u64]; 2] = [&[1, 0, 96], &[2, 0, 32, 0]];
    scratch.write("s", snapshot("p", &pair.repeat(1 << 19)));
    assert_contains(&scratch.mymalloc(&["map", "s"]).succeeds(), "48.0 MiB (75%) is in use");
    assert!(scratch.path("heap.html").metadata().unwrap().len() < 2 << 20);
}

#[test]
#[ignore = "needs chromium"]
fn the_page_works_in_a_browser() {
    let scratch = Scratch::new();
    scratch.write("left", quarters(HOSTILE_NAME));
    scratch.write("right", snapshot("p", &[&[4, 0x7f00_0000_0000, 128 * KIB]]));
    scratch.mymalloc(&["map", "left", "right"]).succeeds();
    let mut browser = Browser::new(&scratch, "heap.html");
    browser.open(1400, "dark");
    for (keys, tip) in [("Tab", "Used block"), ("ArrowRight", "Slab"), ("End", "Returned pages")] {
        browser.press(keys);
        assert_contains(&browser.ask("document.querySelector('#tip').textContent"), tip);
    }
    let seen = browser.probe(include_str!("map_probe.js"));
    for line in [
        "side by side: true; images: 0; requests: 0; title: Heap map · left · right",
        "block/block: Used block, 64.0 KiB|0x10000 to 0x20000",
        "slab-spare/slab-live: Slab, 64.0 KiB|0x20000 to 0x30000|512 of 1,024 objects of 64 B",
        "hole/hole: Free hole, 64.0 KiB|0x30000 to 0x40000|Free holes: 64.0 KiB",
        "returned/returned: Free hole, 64.0 KiB|0x40000 to 0x50000|Returned pages: 64.0 KiB",
        "mapping/mapping: Block in its own mapping, 128.0 KiB|0x7f0000000000 to 0x7f0000020000",
        "blank/blank: no tip",
    ] {
        assert_contains(&seen, line);
    }
}
