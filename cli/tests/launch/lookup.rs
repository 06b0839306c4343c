//! Where the library is found, and which programs it cannot reach.

use std::{env::consts::ARCH, os::unix::fs::MetadataExt};

use crate::support::{EMPTY_PROGRAM, Exits, OTHER_ALLOCATOR, Prefix, assert_contains};

#[test]
fn the_nearest_library_is_loaded_despite_spaces_in_its_path() {
    let prefix = Prefix::without_library();
    for folder in ["lib", "lib64", &format!("lib/{ARCH}-linux-gnu"), "bin"] {
        let library = prefix.install_library(folder);
        let streams = prefix.mymalloc("run cat /proc/self/maps").exits(0);
        assert_contains(&streams.out, library.to_str().unwrap());
        assert_eq!(streams.errors, "");
    }
}

#[test]
fn a_cache_folder_with_a_space_is_passed_over() {
    let (prefix, temporary) = (Prefix::new(), tempfile::tempdir().unwrap());
    let mut command = prefix.mymalloc("run cat /proc/self/maps");
    command.env("XDG_CACHE_HOME", prefix.path("cache")).env("HOME", prefix.path("home"));
    assert_contains(&command.env("TMPDIR", temporary.path()).exits(0).out, "libmymalloc.so");
}

#[test]
fn a_damaged_library_is_refused() {
    let prefix = Prefix::new();
    prefix.shell("truncate -s 5000 bin/libmymalloc.so");
    let errors = prefix.mymalloc("run true").exits(1).errors;
    assert_contains(&errors, "libmymalloc.so: it is not a whole ELF file");
}

/// `run` warns and goes on; `compare` would measure nothing, and refuses.
fn assert_out_of_reach(prefix: &Prefix, program: &str, reason: &str) {
    assert_contains(&prefix.mymalloc(&format!("run {program}")).exits(0).errors, reason);
    assert_contains(&prefix.mymalloc(&format!("compare {program}")).exits(1).errors, reason);
}

#[test]
fn static_programs_and_their_scripts_are_reported() {
    let prefix = Prefix::new();
    prefix.shell("echo '#! ./static -x' > script; chmod +x script");
    for linking in ["-static", "-static-pie"] {
        prefix.compile(&format!("{linking} -o static"), EMPTY_PROGRAM);
        assert_out_of_reach(&prefix, "./static", "static is statically linked");
        assert_out_of_reach(&prefix, "./script", "static is statically linked");
    }
}

#[test]
fn a_program_with_its_own_malloc_is_reported() {
    let prefix = Prefix::new();
    prefix.compile("-o own", &format!("{}\n{EMPTY_PROGRAM}", OTHER_ALLOCATOR));
    assert_out_of_reach(&prefix, "./own", "own defines its own malloc");
}

#[test]
fn setuid_is_reported_only_when_it_changes_the_user() {
    let prefix = Prefix::new();
    prefix.compile("-o setuid", EMPTY_PROGRAM);
    prefix.shell("chmod u+s setuid");
    assert_eq!(prefix.mymalloc("run ./setuid").exits(0).errors, "");
    // Only root can give a file away.
    if prefix.path("setuid").metadata().unwrap().uid() == 0 {
        prefix.shell("chown 65534 setuid; chmod u+s setuid");
        assert_out_of_reach(&prefix, "./setuid", "setuid is setuid");
    }
}
