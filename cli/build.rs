//! Builds the copy of the library that the command carries, so that `cargo install` alone gives
//! a working `mymalloc run`. Debug builds do not carry it, nor those with `NO_EMBEDDED_LIBRARY` set,
//! nor one from this crate's package alone, which lacks the library's sources.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let wanted = env::var("PROFILE")? == "release" && !is_set("NO_EMBEDDED_LIBRARY");
    let has_sources = Path::new("../src/layout.ld").is_file();
    if wanted && !has_sources {
        println!("cargo:warning=the command will need libmymalloc.so to be installed");
    }
    let library =
        if wanted && has_sources { build_library(&out.join("library"))? } else { Vec::new() };
    Ok(fs::write(out.join("embedded.so"), library)?)
}

fn is_set(variable: &str) -> bool {
    println!("cargo:rerun-if-env-changed={variable}");
    env::var_os(variable).is_some()
}

fn build_library(target_folder: &Path) -> Result<Vec<u8>, Box<dyn Error>> {
    for input in ["src", "build.rs", "Cargo.toml", "Cargo.lock"] {
        println!("cargo:rerun-if-changed=../{input}");
    }
    let target = env::var("TARGET")?;
    let mut flags = env::var("CARGO_ENCODED_RUSTFLAGS")?;
    // Cargo makes no shared library for a static target.
    if env::var("CARGO_CFG_TARGET_ENV")? == "musl" {
        let separator = if flags.is_empty() { "" } else { "\x1f" };
        flags = format!("{flags}{separator}-Ctarget-feature=-crt-static");
    }
    let status = Command::new(env::var_os("CARGO").ok_or("CARGO is not set")?)
        .args(["rustc", "--release", "--locked", "--lib", "--crate-type", "cdylib"])
        .args(["--features", "replace-operator-new"])
        .args(["--manifest-path", "../Cargo.toml", "--target", &target, "--target-dir"])
        .arg(target_folder)
        // The outer build holds the lock on its own build folder.
        .env("CARGO_BUILD_BUILD_DIR", target_folder)
        .env("CARGO_ENCODED_RUSTFLAGS", flags)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()?;
    if !status.success() {
        return Err("cannot build libmymalloc.so; NO_EMBEDDED_LIBRARY=1 leaves it out".into());
    }
    Ok(fs::read(target_folder.join(target).join("release/libmymalloc.so"))?)
}
