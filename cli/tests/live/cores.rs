use std::{fs, os::unix::fs::FileExt, path::Path};

use serde_json::Value;

use crate::{
    running::*,
    support::{Run, assert_contains},
    watching::share,
};

/// Starts a program, reads it, and leaves its core file as `core`.
fn dumped(program: &Path, mode: &str) -> (Running, Value) {
    let mut command = dumpable(program, &[mode]);
    let options = [("MYMALLOC_PROFILE", "own.prof"), ("MYMALLOC_PROFILE_INTERVAL", "16k")];
    let options = options.into_iter().filter(|_| ["obey", "small"].contains(&mode));
    let mut subject = Running::start(command.envs(options));
    subject.order(if mode == "obey" { "ltls" } else { "" });
    let stats = subject.stats();
    dump(&mut subject);
    (subject, stats)
}

/// Leaves its core file as `core`.
pub fn dump(subject: &mut Running) {
    if fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap().starts_with("core") {
        subject.signal(libc::SIGABRT);
        subject.child.wait().unwrap();
    } else {
        subject.scratch.command("gcore", &[&subject.pid]).succeeds();
    }
    let name = &subject.scratch.files_starting("core")[0];
    fs::rename(subject.scratch.path(name), subject.scratch.path("core")).unwrap();
}

#[test]
fn a_core_file_gives_the_answers_that_the_process_gave() {
    for (program, mode) in [(&*SUBJECT, "quiet"), (&*OBJECTS, "")] {
        let (subject, live) = dumped(program, mode);
        let ask = |args: &[&str]| {
            subject.scratch.mymalloc(&[args, &["--core", "core"]].concat()).succeeds()
        };
        let core: Value = ask(&["stats", "--json"]).parse().unwrap();
        for field in EXACT.into_iter().chain(["options", "lock_acquisitions"]) {
            assert_eq!(core[field], live[field], "{field}");
        }
        for field in ["sizes", "classes", "object_bytes", "unread_bytes"] {
            assert_eq!(core["contents"][field], live["contents"][field], "{field}");
        }
        // Untouched pages move the borders of the pieces that are judged.
        let zeros = [&core, &live].map(|it| number(it, "/contents/zero_bytes"));
        assert!(zeros[0].abs_diff(zeros[1]) < MIB);
        assert_contains(&ask(&["map"]), &format!("(pid {})", subject.pid));
        assert_contains(&ask(&["stats"]), "not returned");
    }
}

#[test]
fn a_core_file_has_the_profile_that_was_being_taken() {
    let (subject, _) = dumped(&SUBJECT, "obey");
    let ask = |args: &[&str]| subject.scratch.mymalloc(args).args(["--core", "core"]).succeeds();
    assert_eq!(share(&ask(&["top", "--json"]), "live", "leak"), 8.0);
    assert_contains(&ask(&["report"]), "In the core file the heap held");
    assert_contains(&subject.scratch.read("report.html"), "<code>leak</code>");
}

/// `CORE_DAMAGE_ROUNDS` makes it go on for longer.
#[test]
fn a_damaged_core_file_is_read_or_refused() {
    let (subject, _) = dumped(&SUBJECT, "small");
    let (scratch, whole) = (&subject.scratch, fs::read(subject.scratch.path("core")).unwrap());
    let (words, _) = whole.as_chunks::<8>();
    let values = words.iter().map(|it| u64::from_ne_bytes(*it));
    let in_use: Vec<_> = (0..).step_by(8).zip(values).filter(|it| it.1 != 0).collect();
    let file = fs::File::options().write(true).open(scratch.path("core")).unwrap();
    let mut state = 1_u64;
    let mut random = |limit: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % limit
    };
    let rounds = std::env::var("CORE_DAMAGE_ROUNDS").map_or(40, |it| it.parse().unwrap());
    for round in 0..rounds {
        let places: Vec<_> = (0..20 << (round % 6)).map(|_| in_use[random(in_use.len())]).collect();
        for &(offset, old) in &places {
            let other = in_use[random(in_use.len())].1;
            let new = [0, !0, old ^ 1 << random(64), old.wrapping_add(16), other][random(5)];
            file.write_all_at(&new.to_ne_bytes(), offset).unwrap();
        }
        let subcommand = ["map", "stats", "top", "leaks", "stats", "report", "leaks"][round % 7];
        let output = scratch.mymalloc(&[subcommand, "--core", "core"]).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        let is_refused = output.status.code() == Some(1) && errors.starts_with("mymalloc: ");
        let has_leaks = subcommand == "leaks" && output.status.code() == Some(1);
        assert!(output.status.success() || has_leaks || is_refused, "round {round}: {errors}");
        places
            .iter()
            .for_each(|(offset, old)| file.write_all_at(&old.to_ne_bytes(), *offset).unwrap());
    }

    let program = fs::read(&*SUBJECT).unwrap();
    let inputs: [(&[u8], &str); 4] = [
        (&whole[..whole.len() / 2], "truncated"),
        (&program, "not the core file"),
        (b"\x28\xb5\x2f\xfd and more", "unpack it first"),
        (b"", "empty"),
    ];
    for (bytes, cause) in inputs {
        scratch.write("core", bytes);
        assert_contains(&scratch.mymalloc(&["stats", "--core", "core"]).fails(), cause);
    }
}
