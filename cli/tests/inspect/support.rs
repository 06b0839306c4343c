use std::{
    fs,
    path::PathBuf,
    process::{Command, Output},
};

use tempfile::TempDir;

/// A folder in which one test runs its commands.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::with_prefix_in("inspect ", env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs `program` here, and ends it if it hangs.
    pub fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new("timeout");
        command.args(["-sKILL", "120", program]).args(args).current_dir(self.0.path());
        command
    }

    pub fn mymalloc(&self, args: &[&str]) -> Command {
        self.command(env!("CARGO_BIN_EXE_mymalloc"), args)
    }
}

pub trait Run {
    /// Requires success, and gives standard output.
    fn succeeds(&mut self) -> String;
    /// Requires exit status 1, and gives standard error.
    fn fails(&mut self) -> String;
}

impl Run for Command {
    fn succeeds(&mut self) -> String {
        String::from_utf8(finish(self, 0).stdout).unwrap()
    }

    fn fails(&mut self) -> String {
        String::from_utf8(finish(self, 1).stderr).unwrap()
    }
}

fn finish(command: &mut Command, status: i32) -> Output {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{command:?}: {errors}");
    output
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is missing from:\n{text}");
}
