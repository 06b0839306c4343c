use serde_json::Value;

use crate::support::{EMPTY_PROGRAM, Exits, OTHER_ALLOCATOR, Prefix, assert_contains};

const MIB: f64 = (1 << 20) as f64;

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn rounds_are_interleaved_and_warmups_are_not_counted() {
    let prefix = Prefix::new();
    let words = "compare --json --runs 2 --only glibc,first-fit,best-fit --input bin/line";
    prefix.shell("echo . > bin/line");
    let script = "read -r line; echo noise; printf '%s ' ${MYMALLOC_POLICY:-none}$line >> order";
    let results = parse(&prefix.on_script(words, script).exits(0).out);
    assert_eq!(
        prefix.read("order"),
        "none. first-fit. best-fit. none. best-fit. first-fit. first-fit. best-fit. none. "
    );
    assert_eq!(results["version"], 1);
    assert_eq!(results["allocators"][2]["name"], "best-fit");
    assert_eq!(results["allocators"][2]["seconds"]["samples"].as_array().unwrap().len(), 2);
}

#[test]
fn the_table_has_glibc_both_policies_and_what_is_installed() {
    let prefix = Prefix::new();
    prefix.compile("-shared -fPIC -o libsnmallocshim.so", OTHER_ALLOCATOR);
    let mut command = prefix.mymalloc("compare -n 1 sh -c :");
    let table = command.env("LD_LIBRARY_PATH", prefix.path("")).exits(0).out;
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    let names: Vec<_> = rows.iter().map(|row| row[0]).collect();
    assert_eq!(names[..4], ["allocator", "glibc", "first-fit", "best-fit"]);
    assert_eq!(names.last(), Some(&"snmalloc"));
    assert_eq!((rows[1][4], rows[1][8]), ("1.00x", "1.00x"));
    assert!(prefix.path("served").exists());
}

#[test]
fn tcmalloc_means_gperftools_unless_it_is_given_a_library() {
    let prefix = Prefix::new();
    prefix.compile("-shared -fPIC -o libtcmalloc_minimal.so.4", OTHER_ALLOCATOR);
    for (options, label) in [
        ("--only gperftools --env gperftools:A=1", "gperftools"),
        ("--only TCMalloc --env tcmalloc:A=1", "gperftools"),
        ("--only tcmalloc --env tcmalloc:A=1 --with tcmalloc=libtcmalloc_minimal.so.4", "tcmalloc"),
    ] {
        let mut command = prefix.mymalloc(&format!("compare --json -n 1 {options} sh -c :"));
        let results = parse(&command.env("LD_LIBRARY_PATH", prefix.path("")).exits(0).out);
        assert_eq!(results["allocators"][0]["name"], label);
        assert_eq!(results["allocators"][0]["environment"]["A"], "1");
    }
}

#[test]
fn each_allocator_gets_its_own_peak_children_included() {
    let prefix = Prefix::new();
    let source = r#"
        #include <stdlib.h>
        #include <string.h>
        int main(void) {
            size_t size = getenv("LARGE") ? 64 << 20 : 1;
            return !memset(malloc(size), 1, size);
        }"#;
    prefix.compile("-o touch", source);
    let words = "compare --json -n 2 --only first-fit,glibc --env first-fit:LARGE=1";
    let results = parse(&prefix.on_script(words, "./touch; true").exits(0).out);
    let peak = |index: usize, key| results["allocators"][index]["peak_rss_bytes"][key].as_f64();
    assert!((63.0..80.0).contains(&(peak(0, "min").unwrap() / MIB)), "{results}");
    assert!(peak(1, "max").unwrap() < 3.0 * MIB, "{results}");
}

#[test]
fn a_failure_under_one_allocator_is_reported_and_the_rest_go_on() {
    let prefix = Prefix::new();
    let script = "case $MYMALLOC_POLICY in
        first-fit) echo >> tries; echo 'last words' >&2; exit 3;;
        best-fit) test -e ran && kill -KILL $$; touch ran;;
    esac";
    let words = "compare --warmup 0 --only first-fit,best-fit,glibc";
    let streams = prefix.on_script(&format!("{words} --json"), script).exits(1);
    assert_contains(&streams.errors, "under first-fit, exit status: 3\n    last words");
    assert_contains(&streams.errors, "under best-fit, signal: 9 (SIGKILL)");
    assert_eq!(prefix.read("tries"), "\n");
    let entries = &parse(&streams.out)["allocators"];
    assert!(entries[1]["seconds"].is_null() && entries[1]["failure"].is_string());
    assert_eq!(entries[2]["seconds"]["samples"].as_array().unwrap().len(), 5);
    assert_contains(&prefix.on_script(words, script).exits(1).out, "failed");
}

#[test]
fn glibc_means_glibc_when_the_program_links_another_allocator() {
    let prefix = Prefix::new();
    prefix.compile("-shared -fPIC -o libothermalloc.so", OTHER_ALLOCATOR);
    let source = "#include <stdlib.h>\nint main(void) { return !malloc(1); }";
    prefix.compile("-o linked -L. -lothermalloc -Wl,-rpath,.", source);
    prefix.mymalloc("compare --only glibc,best-fit ./linked").exits(0);
    assert!(!prefix.path("served").exists());
    prefix.mymalloc("compare --only other --with other=libothermalloc.so ./linked").exits(0);
    assert!(prefix.path("served").exists());
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    let prefix = Prefix::new();
    prefix.compile("-shared -o plain.so", EMPTY_PROGRAM);
    prefix.compile("-o program", EMPTY_PROGRAM);
    for (options, status, message) in [
        ("--with x=missing.so", 1, "cannot preload missing.so: No such file"),
        ("--with x=source.c", 1, "not a whole ELF file"),
        ("--with x=bin", 1, "not a file"),
        ("--with x=plain.so", 1, "plain.so does not define malloc"),
        ("--with x=program", 1, "program is not a shared library"),
        ("--with plain.so", 2, "expected NAME=LIBRARY"),
        ("--only glibc,nope", 1, "no allocator is called 'nope': choose from glibc, first-fit"),
        ("--env nope:A=1", 1, "--env names 'nope'"),
        ("--env best-fit:MYMALLOC_LIMIT=lots", 1, "best-fit would ignore MYMALLOC_LIMIT=lots"),
        ("--env best-fit:MYMALLOC_LIMT=1G", 1, "would ignore MYMALLOC_LIMT"),
        ("--env A=1", 2, "expected NAME:VARIABLE=VALUE"),
        ("--input missing", 1, "--input missing: No such file"),
        ("--runs 0", 2, "--runs"),
    ] {
        let mut command = prefix.on_script(&format!("compare {options}"), "touch ran");
        assert_contains(&command.exits(status).errors, message);
    }
    assert!(!prefix.path("ran").exists());
    assert_contains(&prefix.mymalloc("compare ./missing").exits(1).errors, "no executable program");
}

#[test]
fn every_run_gets_the_piped_input() {
    for flags in ["", "--input -", "--input /dev/stdin"] {
        let prefix = Prefix::new();
        prefix.shell(&format!(
            "echo line | bin/mymalloc compare -n 1 --only Glibc,mymalloc {flags} sh -c 'cat >>seen'"
        ));
        assert_eq!(prefix.read("seen"), "line\n".repeat(4));
    }
}

#[test]
fn mymalloc_names_the_library_and_both_its_policies() {
    let prefix = Prefix::new();
    let words = "compare -n 1 --warmup 0 --only glibc,mymalloc,best-fit --env mymalloc:MARK=m";
    prefix.on_script(words, "printf %s ${MARK:--}${LD_PRELOAD:+p} >> seen").exits(0);
    assert_eq!(prefix.read("seen"), "-mpmp");
}
