//! What the library records of programs/scenes.c, whose truth is known.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::{fs::PermissionsExt, process::ExitStatusExt},
    process::{Child, Command, Stdio},
    sync::Once,
    thread,
    time::{Duration, SystemTime},
};

use regex_lite::Regex;
use serde_json::{Value, json};

use crate::{
    browser::Browser,
    support::{Link, Run, Scratch, assert_contains, assert_near, mebibytes},
};

const MIB: f64 = (1 << 20) as f64;

fn built() -> Scratch {
    const PROGRAM: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/scenes");
    static COMPILE: Once = Once::new();
    let scratch = Scratch::new();
    COMPILE.call_once(|| {
        scratch.compile("scenes", Link::Plain);
        fs::rename(scratch.path("scenes"), PROGRAM).unwrap();
    });
    fs::hard_link(PROGRAM, scratch.path("scenes")).unwrap();
    scratch
}

/// Both ask for one address, so the loader puts the second where the first was.
fn with_plugins() -> Scratch {
    let scratch = built();
    for (name, keeps) in [("tidy", 0), ("leaky", 1)] {
        let body =
            format!("void *p = malloc(8 << 20); free((void *)((long)p * !{keeps})); return p;");
        scratch.write("plugin.c", format!("#include <stdlib.h>\nvoid *{name}(void) {{ {body} }}"));
        let options = [
            "-fno-builtin",
            "-shared",
            "-fPIC",
            "-Wl,--build-id,-Ttext-segment=0x70000000",
            "plugin.c",
            "-o",
        ];
        scratch.command("cc", &options).arg(format!("{name}.so")).succeeds();
    }
    scratch
}

fn play(scratch: &Scratch, options: &[&str], scene: &str) -> String {
    scratch.preloaded(options, &["./scenes", scene]).succeeds()
}

fn is_killed(command: &mut Command, signal: i32) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.signal(), Some(signal), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// The MiB of each function, in one of `top`'s lists over the files that start with `prefix`.
fn shares<const N: usize>(
    scratch: &Scratch,
    prefix: &str,
    list: &str,
    functions: [&str; N],
) -> [f64; N] {
    let mut top = scratch.mymalloc(&["top", "--json"]);
    let lists: Value = top.args(scratch.files_starting(prefix)).succeeds().parse().unwrap();
    functions.map(|function| {
        let sites = lists[list]["sites"].as_array().unwrap().iter();
        let own = sites.filter(|site| site["frames"][0]["function"] == function);
        own.map(|site| site["bytes"].as_f64().unwrap() / MIB).sum()
    })
}

fn statistics(scratch: &Scratch, ending: &str) -> Vec<Value> {
    let mut names = scratch.files_starting("");
    names.retain(|name| name.ends_with(ending));
    let mut all: Vec<Value> = names.iter().map(|it| scratch.read(it).parse().unwrap()).collect();
    all.sort_by(|a, b| a["start_time"].as_f64().partial_cmp(&b["start_time"].as_f64()).unwrap());
    all
}

struct Paused(Child);

impl Paused {
    fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Waits for the next pause, and gives the id of the process.
    fn pid(&mut self) -> u32 {
        let mut lines = BufReader::new(self.0.stdout.as_mut().unwrap()).lines();
        lines.next().unwrap().unwrap().parse().unwrap()
    }

    fn wait_until(&mut self, condition: impl Fn() -> bool) {
        while !condition() {
            assert_eq!(self.0.try_wait().unwrap(), None);
            thread::sleep(Duration::from_millis(2));
        }
    }

    fn go_on(&mut self) {
        self.0.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
    }

    fn finish(mut self) {
        assert!(self.0.wait().unwrap().success());
    }
}

#[test]
fn workers_draw_samples_of_their_own_and_write_them_at_underscore_exit() {
    let scratch = built();
    play(&scratch, &["PROFILE=p"], "identical_workers");
    // A standard deviation is 3.2 MiB.
    for share in shares(&scratch, "p", "live", ["first", "second", "third", "fourth"]) {
        assert_near(share, 25.0, 0.7);
    }
}

#[test]
fn a_first_process_that_ends_by_underscore_exit_has_the_plain_name() {
    let scratch = built();
    play(&scratch, &["PROFILE=p"], "ends_at_once");
    assert_eq!(scratch.files_starting("p"), ["p"]);
    assert_eq!(shares(&scratch, "p", "live", ["leak"]), [8.0]);
}

#[test]
fn inherited_blocks_count_once_in_a_sum_and_in_full_for_one_worker() {
    let scratch = built();
    play(&scratch, &["PROFILE=p"], "preforked");
    for list in ["live", "peak", "allocated"] {
        assert_eq!(shares(&scratch, "p", list, ["shared", "leak"]), [20.0, 32.0], "{list}");
    }
    assert_eq!(shares(&scratch, "p.pid", "live", ["shared", "leak"]), [20.0, 32.0]);
    let worker = scratch.files_starting("p.pid").into_iter().max_by_key(String::len).unwrap();
    assert_eq!(shares(&scratch, &worker, "live", ["shared", "leak"]), [20.0, 8.0]);
}

#[test]
fn the_checker_changes_no_profile() {
    let scratch = built();
    for check in [&["CHECK=full"][..], &["CHECK=sampled", "CHECK_RATE=1"]] {
        let options = ["PROFILE=p", "PROFILE_INTERVAL=16k", "STATS=json", "OUTPUT=s.json"];
        scratch.write("s.json", "");
        play(&scratch, &[check, &options].concat(), "checked_blocks");
        let [large, small, freed] = shares(&scratch, "p", "live", ["leak", "first", "temporary"]);
        assert_eq!([large, freed], [32.0, 0.0], "{check:?}");
        assert_near(small, 8.0, 0.01);
        assert!(statistics(&scratch, ".json")[0]["resident_bytes"].as_f64() > Some(40.0 * MIB));
    }
}

#[test]
fn a_plugin_in_anothers_place_has_its_own_name() {
    let scratch = with_plugins();
    play(&scratch, &["PROFILE=out"], "two_plugins");
    assert_eq!(shares(&scratch, "out", "live", ["tidy", "leaky"]), [0.0, 8.0]);
    assert_eq!(shares(&scratch, "out", "allocated", ["tidy", "leaky"]), [8.0, 8.0]);
}

#[test]
fn a_mistake_is_not_blamed_on_a_plugin_that_came_later() {
    let scratch = with_plugins();
    let options = ["CHECK=full", "ON_ERROR=warn"];
    let report = scratch.preloaded(&options, &["./scenes", "outlives_its_plugin"]).reports();
    assert_contains(report.split_once("allocated by").unwrap().1, "/scenes+0x");
    assert!(!report.contains("tidy.so"), "{report}");
}

#[test]
fn names_need_no_free_descriptor() {
    let scratch = with_plugins();
    play(&scratch, &["PROFILE=out"], "no_descriptors");
    assert_eq!(shares(&scratch, "out", "live", ["leaky"]), [8.0]);
}

#[test]
fn names_survive_a_server_that_drops_root() {
    // SAFETY: it only reads the process's credentials.
    if unsafe { libc::geteuid() } != 0 {
        return eprintln!("skipped: only root can change its user");
    }
    let (scratch, open_to_all) = (with_plugins(), tempfile::tempdir().unwrap());
    fs::set_permissions(&open_to_all, fs::Permissions::from_mode(0o777)).unwrap();
    let profile = open_to_all.path().join("p");
    play(&scratch, &[&format!("PROFILE={}", profile.display())], "drops_root");
    fs::copy(profile, scratch.path("dropped")).unwrap();
    assert_eq!(shares(&scratch, "dropped", "live", ["leaky", "first"]), [8.0, 8.0]);
}

#[test]
fn a_late_leak_comes_before_a_larger_cache_that_has_filled() {
    let scratch = built();
    play(&scratch, &["PROFILE=p", "PROFILE_INTERVAL=2k"], "late_leak");
    // Each is dated as if its part had taken a second. Of a field that comes twice, the last counts.
    let start = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    for second in 1..=12 {
        let name = format!("late.{second}");
        let mut profile = fs::read(scratch.path(&name)).unwrap();
        let time = (start + Duration::from_secs(second)).as_nanos() as u64;
        prost::encoding::uint64::encode(9, &time, &mut profile);
        scratch.write(&name, profile);
    }
    let verdict = scratch.mymalloc(&["report"]).args(scratch.files_starting("late.")).succeeds();
    let growing = verdict.split_once("What kept growing: ").expect(&verdict).1;
    assert!(growing.starts_with("leak (17.2 MiB from ") && !growing.contains(" and "), "{verdict}");
    assert_contains(&scratch.read("report.html"), "What rose and has stopped: <code>shared</code>");
}

#[test]
fn a_replaced_library_is_known_by_the_build_id_that_ran() {
    let scratch = with_plugins();
    fs::copy(scratch.path("leaky.so"), scratch.path("kept.so")).unwrap();
    scratch.preloaded(&["PROFILE=out"], &["./scenes", "replaced_plugin", "tidy.so"]).succeeds();
    assert_contains(&scratch.mymalloc(&["top", "out"]).reports(), "leaky.so: the file has changed");
    fs::rename(scratch.path("kept.so"), scratch.path("leaky.so")).unwrap();
    assert_eq!(shares(&scratch, "out", "live", ["leaky"]), [8.0]);
}

#[test]
fn dead_stacks_are_folded_and_keep_their_site() {
    let scratch = built();
    let peak = play(&scratch, &["PROFILE=p", "PROFILE_INTERVAL=1"], "many_stacks");
    assert!(peak.parse::<u32>().unwrap() <= 24, "{peak} MiB");
    assert_eq!(shares(&scratch, "p", "allocated", ["temporary", "leak"]), [4.0, 1.0]);
}

#[test]
fn exec_keeps_the_former_programs_files_and_passes_its_arguments_on() {
    let scratch = built();
    play(&scratch, &["REPORT_DIR=."], "replaces_itself");
    let [former, last] = &statistics(&scratch, ".json")[..] else { panic!("not two programs") };
    assert_eq!([&former["moment"], &last["moment"]], ["exec", "exit"]);
    assert_eq!(last["arguments"], json!(["ends_at_once", "1", "2", "3", "4", "5", "a \"b\""]));
    assert!(former["history"].as_array().unwrap().last().unwrap()[3].as_f64() >= Some(32.0 * MIB));
    assert_eq!(shares(&scratch, &format!("{}.exec1.prof", last["pid"]), "live", ["first"]), [32.0]);
}

#[test]
fn the_signal_that_ends_a_process_is_recorded() {
    let scratch = built();
    is_killed(&mut scratch.preloaded(&["REPORT_DIR=."], &["./scenes", "terminated"]), 15);
    assert_eq!(statistics(&scratch, ".json")[0]["signal"], 15);
}

#[test]
fn a_hit_limit_is_on_disk_before_the_program_can_die_of_it() {
    let scratch = built();
    let options = ["REPORT_DIR=.", "LIMIT=16M"];
    is_killed(&mut scratch.preloaded(&options, &["./scenes", "hits_the_limit"]), libc::SIGKILL);
    play(&scratch, &["REPORT_DIR=.", "LIMIT=44M"], "fits_the_limit");
    let [hit, spared] = &statistics(&scratch, ".json")[..] else { panic!("not two processes") };
    assert!(hit["limit_hit_time"].as_f64() >= hit["start_time"].as_f64(), "{hit}");
    assert!(spared["limit_hit_time"].is_null());
}

#[test]
fn a_limit_can_be_a_share_of_the_memory() {
    let limit = |share: &str| {
        let scratch = Scratch::new();
        let options = ["STATS=json", &format!("LIMIT={share}")];
        let figures: Value = scratch.preloaded(&options, &["true"]).reports().parse().unwrap();
        figures["options"]["limit"].as_u64().unwrap()
    };
    let facts = fs::read_to_string("/proc/meminfo").unwrap();
    let installed: u64 = facts.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!((16 << 20..=installed << 10).contains(&limit("100%")));
    assert_eq!(limit("' 80 % '"), limit("100%") * 4 / 5);
}

#[test]
fn metrics_keep_their_label_and_end_with_their_worker() {
    let scratch = built();
    let options = ["STATS=prometheus", "OUTPUT=m.%p.prom", "REPORT_EVERY=2ms"];
    let mut server = Paused::start(&mut scratch.preloaded(&options, &["./scenes", "sets_a_title"]));
    for _ in 0..3 {
        let file = format!("m.{}.prom", server.pid());
        server.wait_until(|| scratch.path(&file).exists());
        assert_contains(&scratch.read(&file), r#"program="./scenes""#);
        server.go_on();
    }
    let own = [format!("m.{}.prom", server.pid())];
    server.wait_until(|| scratch.files_starting("m.") == own);
    server.go_on();
    server.finish();
    assert_eq!(scratch.files_starting("m."), own);
}

#[test]
fn sampling_starts_and_stops_in_every_thread() {
    let scratch = built();
    play(&scratch, &[], "sampled_in_part");
    let sites = ["first", "second", "third", "fourth", "temporary"];
    for (file, sampled) in [("early", 1), ("late", 3)] {
        for (index, share) in shares(&scratch, file, "live", sites).into_iter().enumerate() {
            assert_near(share, if index == sampled { 8.0 } else { 0.0 }, 0.05);
        }
        assert_eq!(shares(&scratch, file, "allocated", ["temporary"]), [1.0]);
    }
}

fn reporting(scratch: &Scratch, scene: &[&str]) -> Command {
    scratch.with_library(&[&["run", "--report", "page", "./scenes"], scene].concat())
}

/// The MiB of the first size after `words` on the page.
#[track_caller]
fn size_after(scratch: &Scratch, words: &str) -> f64 {
    let page = Regex::new("<[^>]*>").unwrap().replace_all(&scratch.read("page"), " ").into_owned();
    let size = Regex::new(&format!(r"{words}\s+([\d.]+ [KMG]?i?B)")).unwrap().captures(&page);
    mebibytes(&size.unwrap_or_else(|| panic!("{words:?} is missing from:\n{page}"))[1])
}

fn parent_of(pid: u32) -> i32 {
    let line = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    line.split(' ').nth(3).unwrap().parse().unwrap()
}

#[test]
fn a_killed_process_has_the_peak_that_the_kernel_saw() {
    let scratch = built();
    is_killed(&mut reporting(&scratch, &["grow_and_die"]), libc::SIGKILL);
    assert_near(size_after(&scratch, "scenes reached"), 76.0, 0.08);
    reporting(&scratch, &["killed_child"]).succeeds();
    assert_near(size_after(&scratch, "reached"), 76.0, 0.08);
    assert_contains(&scratch.read("page"), "was killed");
}

#[test]
fn what_is_not_mallocs_is_split_by_kind() {
    let scratch = built();
    let mut run = Paused::start(&mut reporting(&scratch, &["outside_malloc"]));
    // SAFETY: the command waits for the program, so the id is still its own.
    assert_eq!(unsafe { libc::kill(parent_of(run.pid()), libc::SIGTERM) }, 0);
    let _open = run.0.stdin.take();
    assert_eq!(run.0.wait().unwrap().signal(), Some(libc::SIGTERM));
    for (kind, size) in [("stacks", 16.0), ("anonymous mappings", 32.0), ("shared memory", 8.0)] {
        assert_near(size_after(&scratch, &format!("(?i){kind}")), size, 0.1);
    }
}

#[test]
fn a_report_has_the_names_of_a_library_that_was_replaced_meanwhile() {
    let scratch = with_plugins();
    let mut run = Paused::start(&mut reporting(&scratch, &["replaced_plugin", "tidy.so"]));
    let descriptors = format!("/proc/{}/fd", parent_of(run.pid()));
    run.wait_until(|| {
        let mut links = fs::read_dir(&descriptors).unwrap().flatten().map(|it| it.path());
        links.any(|link| link.read_link().is_ok_and(|file| file.ends_with("leaky.so")))
    });
    run.go_on();
    run.pid();
    run.go_on();
    run.finish();
    assert_contains(&scratch.read("page"), "<code>leaky</code>");
}

#[test]
#[ignore = "needs chromium"]
fn the_page_of_a_server_that_was_asked_fits_a_phone() {
    let scratch = built();
    let mut program = Paused::start(&mut scratch.preloaded(&[], &["./scenes", "outside_malloc"]));
    let pid = parent_of(program.pid()).to_string();
    scratch.mymalloc(&["report", "--pid", &pid, "--children", "--for", "200ms"]).succeeds();
    program.go_on();
    program.finish();
    let mut browser = Browser::new(&scratch, "report.html");
    for (width, theme) in [(1280, "light"), (320, "dark")] {
        browser.open(width, theme);
        assert_contains(&browser.ask("document.body.innerText"), "What the live blocks are");
        assert_eq!(browser.ask("document.documentElement.scrollWidth > innerWidth"), "false");
        assert_eq!(browser.probe(include_str!("contrast_probe.js")), format!("theme: {theme}"));
    }
}
