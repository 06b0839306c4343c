//! What `run` makes of findings: suppressions, JSON and the exit status.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::support::{Exits, Prefix, assert_contains};

fn warned(prefix: &Prefix, words: &str) -> Command {
    let mut command = prefix.mymalloc(words);
    command.env("MYMALLOC_ON_ERROR", "warn");
    command
}

fn json(prefix: &Prefix) -> Value {
    serde_json::from_str(&prefix.read("f.json")).unwrap()
}

fn each<'a>(list: &'a Value, key: &str) -> Vec<&'a Value> {
    list.as_array().unwrap().iter().map(|it| &it[key]).collect()
}

#[test]
fn the_status_is_replaced_only_if_something_was_found() {
    let prefix = Prefix::with_bugs();
    warned(&prefix, "run --check ./bugs overflow 77").exits(77);
    warned(&prefix, "run --check --error-exitcode 9 ./bugs overflow 77").exits(9);
    prefix.mymalloc("run --check --error-exitcode 9 ./bugs twice").exits(9);
    assert_eq!(prefix.mymalloc("run --check --error-exitcode 9 ./bugs 77").exits(77).errors, "");
    prefix.mymalloc("run --check --error-exitcode 0 ./bugs").exits(2);
    assert_contains(&prefix.mymalloc("run --error-exitcode 9 ./bugs").exits(2).errors, "--check");
}

#[test]
fn the_json_has_each_finding_with_its_stacks() {
    let prefix = Prefix::with_bugs();
    let run = "run --check --findings f.json ./bugs";
    let errors = warned(&prefix, &format!("{run} overflow twice late inside")).exits(1).errors;
    assert_contains(
        &errors,
        "4 findings (1 overflow, 1 use-after-free, 1 double-free, 1 bad-free)",
    );
    let all = json(&prefix);
    assert_eq!(all["version"], 1);
    let kinds = ["overflow", "double-free", "use-after-free", "bad-free"];
    assert_eq!(each(&all["findings"], "kind"), kinds);
    let late = &all["findings"][2];
    assert_eq!(late["process"]["program"], "./bugs");
    assert_eq!(each(&late["stacks"], "event"), ["at", "freed", "allocated"]);
    let frame = &late["stacks"][2]["frames"][0];
    assert_eq!((&frame["function"], &frame["line"]), (&json!("create"), &json!(15)));
    assert!(frame["file"].as_str().unwrap().ends_with("bugs.c"), "{frame}");

    prefix.mymalloc(run).exits(0);
    assert_eq!(json(&prefix)["findings"], json!([]));
    fs::write(prefix.path("f.json"), "{\"version\": 1}").unwrap();
    assert_contains(&prefix.mymalloc(run).exits(1).errors, "cannot write f.json");
    assert_eq!(prefix.read("f.json"), "{\"version\": 1}");
}

#[test]
fn reports_of_processes_that_fail_together_stay_apart() {
    let prefix = Prefix::with_bugs();
    prefix.mymalloc("run --check --findings f.json ./bugs children").exits(1);
    let all = json(&prefix);
    assert_eq!(each(&all["findings"], "kind"), ["double-free"; 20]);
    for stacks in each(&all["findings"], "stacks") {
        assert_eq!(each(stacks, "event"), ["at", "freed", "allocated"]);
    }
}

#[test]
fn the_line_to_paste_suppresses_its_finding_and_no_other() {
    let prefix = Prefix::with_bugs();
    let errors = warned(&prefix, "run --check ./bugs twice late").exits(1).errors;
    let lines: Vec<_> =
        errors.lines().filter_map(|it| it.strip_prefix("  to suppress it: ")).collect();
    assert_eq!(lines, ["double-free:^free_twice$", "use-after-free:^read_late$"]);
    let text = format!("\u{feff}# known\r\n\r\n  {}\r\nleak:*\r\n{}", lines[0], lines[1]);
    fs::write(prefix.path("known"), text).unwrap();
    let run = "run --check --suppressions known --findings f.json ./bugs twice late";
    let errors = prefix.mymalloc(run).exits(0).errors;
    assert_contains(
        &errors,
        "no findings; 2 suppressed\nmymalloc:   1 by double-free:^free_twice$\n",
    );
    assert_eq!(each(&json(&prefix)["suppressions"], "count"), [1, 0, 1]);
    let errors = prefix.mymalloc(&format!("{run} overflow")).exits(1).errors;
    assert_contains(&errors, "1 finding (1 overflow); 2 suppressed");
}

#[test]
fn suppressed_mistakes_hide_no_others() {
    let prefix = Prefix::with_bugs();
    fs::write(prefix.path("known"), "double-free:branch").unwrap();
    let errors = prefix.mymalloc("run --check --suppressions known ./bugs stacks").exits(1).errors;
    assert_contains(&errors, "mistakes at more than 256 sites\n  in ./bugs");
    assert_contains(&errors, "1 finding (1 other); 256 suppressed");
}

#[test]
fn each_run_can_have_a_file_of_its_own() {
    let prefix = Prefix::new();
    let pid = prefix.on_script("run --check --findings %p.%%p", "echo $$").exits(0).out;
    assert_contains(&prefix.read(&format!("{}.%p", pid.trim())), r#""findings": []"#);
}

#[test]
fn a_pattern_names_a_function_a_source_or_a_module_of_any_frame() {
    let prefix = Prefix::with_bugs();
    let patterns = [("cre*te", 0), ("^/*/programs/bugs.c$", 0), ("bugs.c:15$", 0), ("/libc.so", 0)];
    for (pattern, status) in patterns.into_iter().chain([("^reate", 1), ("bugs.c:16$", 1)]) {
        fs::write(prefix.path("known"), format!("double-free:{pattern}")).unwrap();
        prefix.mymalloc("run --check --suppressions known ./bugs twice").exits(status);
    }
}

#[test]
fn a_bad_suppression_is_named_before_the_program_runs() {
    let prefix = Prefix::new();
    let run = || prefix.on_script("run --check --suppressions known", "touch ran").exits(1).errors;
    assert_contains(&run(), "cannot read known");
    for (line, problem) in [("race:f", "known kinds are leak"), ("leak: ", "empty"), ("{", "KIND:")]
    {
        fs::write(prefix.path("known"), format!("# fine\nleak:f\n{line}\n")).unwrap();
        let errors = run();
        assert_contains(&errors, &format!("known:3: bad suppression `{}`", line.trim()));
        assert_contains(&errors, problem);
    }
    assert!(!prefix.path("ran").exists());
}
