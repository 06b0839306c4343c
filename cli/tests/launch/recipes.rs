//! Runs the recipes of docs/testing.md as they are written there.

use std::{env, fs, process::Command};

use crate::support::{Exits, Prefix, assert_contains};

const MANUAL: &str = include_str!("../../../docs/testing.md");

/// Runs the first block under `heading` in a project that consists of `files`.
fn recipe(prefix: &Prefix, heading: &str, files: &[(&str, &str)]) -> Command {
    files.iter().for_each(|(name, text)| fs::write(prefix.path(name), text).unwrap());
    let section = MANUAL.split_once(&format!("\n### {heading}\n")).unwrap().1;
    let script = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let mut shell = prefix.command("sh");
    let path = format!("{}:{}", prefix.path("bin").display(), env::var("PATH").unwrap());
    shell.args(["-ec", script]).env("PATH", path).env_remove("CARGO_TARGET_DIR");
    shell
}

#[test]
fn ctest_counts_the_defects() {
    let project = "cmake_minimum_required(VERSION 3.13)
        project(example NONE)
        set(MEMORYCHECK_SUPPRESSIONS_FILE ${CMAKE_SOURCE_DIR}/known CACHE FILEPATH \"\")
        include(CTest)
        foreach(deed sound past overflow twice lose inside)
            add_test(NAME ${deed} COMMAND ${CMAKE_SOURCE_DIR}/bugs ${deed})
        endforeach()";
    let prefix = Prefix::with_bugs();
    let out = recipe(
        &prefix,
        "CTest",
        &[("CMakeLists.txt", project), ("known", "bad-free:free_inside\nleak:free_inside")],
    )
    .exits(16)
    .out;
    assert_contains(&out, "4 tests failed out of 6");
    let counts = out.split_once("Memory checking results:\n").unwrap().1;
    let expected = ["FIM - 1", "IPW - 1", "Memory Leak - 1", "Uninitialized Memory Read - 1"];
    assert_eq!(counts.lines().collect::<Vec<_>>(), expected);
    assert_contains(&prefix.read("build/Testing/Temporary/MemoryChecker.2.log"), "#0 read_past");
}

#[test]
fn meson_fails_a_test_that_would_count_as_skipped() {
    let project = "project('example')
        bugs = find_program('bugs')
        test('sound', bugs)
        test('skipped', bugs, args: ['77'])
        test('mistaken', bugs, args: ['child', 'past'])
        test('leaky', bugs, args: ['lose'])
        test('hidden', bugs, args: ['overflow', '77'], env: ['MYMALLOC_ON_ERROR=warn'])";
    let out = recipe(&Prefix::with_bugs(), "Meson", &[("meson.build", project)]).exits(3).out;
    let count = |title| out.lines().find_map(|line| line.strip_prefix(title)).map(str::trim);
    assert_eq!(["Ok:", "Skipped:", "Fail:"].map(count), ["1", "1", "3"].map(Some), "{out}");
    assert_contains(&out, "#0 read_past");
    assert_contains(&out, "lost 34 bytes in 2 blocks");
}

#[test]
fn cargo_runs_tests_under_the_checker() {
    let manifest = "package = { name = 'example', edition = '2021' }
        lib = { path = 'lib.rs', doctest = false }
        [workspace]";
    // A hash table's size is no multiple of the alignment that it needs.
    let source = "
        #[test] fn tables() {
            let numbers: std::collections::HashSet<u8> = (0..100).collect();
            assert_eq!(numbers.into_iter().count(), 100);
        }
        #[test] fn stale() {
            let first = vec![1_u8; 10].as_ptr();
            if std::path::Path::new(\"mistaken\").exists() { unsafe { first.read_volatile() }; }
        }
        #[test] fn forgetful() {
            if std::path::Path::new(\"leaky\").exists() { std::mem::forget(vec![1_u8; 77]) }
        }";
    let prefix = Prefix::new();
    let mut cargo = recipe(&prefix, "Cargo", &[("Cargo.toml", manifest), ("lib.rs", source)]);
    assert_contains(&cargo.exits(0).out, "3 passed");
    prefix.shell("touch leaky");
    assert_contains(&cargo.exits(42).errors, "leak of 77 bytes in 1 block");
    prefix.shell("touch mistaken");
    assert_contains(&cargo.exits(42).errors, "to suppress it: use-after-free:^example::stale$");
}
