//! Which files the command reads, and which it will replace.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
};

use crate::{
    forge::{self, gzipped},
    support::{Run, Scratch, assert_contains},
};

fn files() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("profile", forge::profile("app", 4242, 1, &[(&[0x10], 3, 3)]));
    scratch.write("heap", forge::snapshot("app", &[&[1, 0, 2048]]));
    scratch.write("json", forge::statistics("app", 4242, &[[1, 9, 4, 3, 0]]).to_string());
    scratch
}

#[test]
fn gzipped_files_are_read() {
    let scratch = files();
    for (command, file, figure) in
        [("top", "profile", "3.0 MiB"), ("map", "heap", "2.0 KiB"), ("report", "json", "9.0 MiB")]
    {
        let whole = gzipped(&fs::read(scratch.path(file)).unwrap());
        scratch.write("zipped", &whole);
        assert_contains(&scratch.mymalloc(&[command, "zipped"]).succeeds(), figure);
        let input = File::open(scratch.path("zipped")).unwrap();
        assert_contains(&scratch.mymalloc(&[command, "-"]).stdin(input).succeeds(), figure);
        scratch.write("zipped", &whole[..whole.len() - 1]);
        assert_contains(&scratch.mymalloc(&[command, "zipped"]).fails(), "gzip data is truncated");
    }
}

#[test]
fn text_is_read_as_editors_save_it_but_not_if_it_is_cut() {
    let scratch = files();
    scratch.preloaded(&["STATS=prometheus", "OUTPUT=metrics"], &["ls"]).succeeds();
    let report = |text: &str| {
        scratch.write("changed", text);
        scratch.mymalloc(&["report", "changed"])
    };
    for text in ["json", "metrics"].map(|file| scratch.read(file)) {
        let verdict = report(&text).succeeds();
        assert_eq!(report(&format!("\u{feff}{}", text.replace('\n', "\r\n"))).succeeds(), verdict);
    }
    let metrics = scratch.read("metrics");
    let start_of = |name| metrics.find(&format!("# HELP mymalloc_{name} ")).unwrap();
    let last_line = metrics.trim_end().rfind('\n').unwrap() + 1;
    for end in [start_of("rss_bytes"), start_of("size_class_bytes"), last_line, metrics.len() - 2] {
        assert_contains(&report(&metrics[..end]).fails(), "truncated");
    }
    let two = metrics.clone() + &metrics.replace("pid=\"", "pid=\"1");
    assert_contains(&report(&two).succeeds(), "Of 2 processes");
}

#[test]
fn a_line_of_any_length_passes_through_symbolize() {
    let scratch = Scratch::new();
    let script = r#"head -c 300M /dev/zero | (ulimit -d 102400; exec "$0" symbolize) | wc -c"#;
    let length = scratch.command("sh", &["-c", script, env!("CARGO_BIN_EXE_mymalloc")]).succeeds();
    assert_eq!(length.trim(), (300 << 20).to_string());
}

#[test]
fn a_wrong_kind_of_file_is_named() {
    let scratch = files();
    scratch.mymalloc(&["map", "heap"]).succeeds();
    scratch.write("zstd", b"\x28\xb5\x2f\xfd....");
    scratch.write("wide", b"\xff\xfe{\0");
    scratch.write("zipped", gzipped(b"some words"));
    for (command, file, cause) in [
        ("top", "heap", "it is a snapshot, not a mymalloc profile; `mymalloc map`"),
        ("map", "profile", "it is a profile, not a mymalloc snapshot; `mymalloc top`"),
        ("top", "json", "it is a file of statistics"),
        ("map", "heap.html", "it is a web page"),
        ("report", "/bin/sh", "it is an executable"),
        ("report", "wide", "it is text in UTF-16"),
        ("top", "zstd", "compressed with zstd"),
        ("top", "zipped", "once unzipped, it is not a mymalloc profile"),
        ("top", "/dev/zero", "it is not a mymalloc profile"),
        ("top", ".", "Is a directory\n"),
    ] {
        assert_contains(&scratch.mymalloc(&[command, file]).fails(), cause);
    }
}

#[test]
fn only_a_page_or_an_empty_file_is_replaced() {
    let scratch = files();
    scratch.write("server", b"\x7fELF....");
    scratch.write("index.html", "<!DOCTYPE html><html lang=\"en\"><head><meta charset=\"utf-8\">");
    symlink("server", scratch.path("link")).unwrap();
    for command in ["map", "report"] {
        let write = |output| scratch.mymalloc(&[command, "heap", "-o", output]);
        for precious in ["server", "index.html", "link", "profile", "json"] {
            let before = fs::read(scratch.path(precious)).unwrap();
            assert_contains(&write(precious).fails(), "name another file");
            assert_eq!(fs::read(scratch.path(precious)).unwrap(), before);
        }
        assert_contains(&write("no/page").fails(), "no/page: No such file or directory\n");
        assert_contains(&write("/dev/full").fails(), "No space left on device\n");
        assert_contains(&write(".").fails(), "it is a folder");
        write("/dev/null").succeeds();
    }
    scratch.write("page", "");
    fs::set_permissions(scratch.path("page"), Permissions::from_mode(0o640)).unwrap();
    symlink("page", scratch.path("latest")).unwrap();
    for (command, title) in [("map", "Heap map"), ("report", "Memory of"), ("map", "Heap map")] {
        scratch.mymalloc(&[command, "heap", "-o", "latest"]).succeeds();
        assert_contains(&scratch.read("page"), &format!("<title>{title}"));
    }
    assert_eq!(scratch.path("page").metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(scratch.files_starting("."), [""; 0]);
}

#[test]
fn a_dash_is_standard_output() {
    let scratch = files();
    for command in ["map", "report"] {
        let mut command = scratch.mymalloc(&[command, "heap", "-o", "-"]);
        let page = command.succeeds();
        assert!(page.starts_with("<!DOCTYPE html>") && page.ends_with("</html>"));
        assert_contains(&command.reports(), "2.0 KiB");
        assert!(!scratch.path("-").exists());
    }
}
