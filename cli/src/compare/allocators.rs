//! Which allocators take part.

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};

use crate::library::{self, Program};

/// Allocators that join the race when they are installed, with their file names.
const RIVALS: [(&str, &[&str]); 4] = [
    ("jemalloc", &["libjemalloc.so.2"]),
    ("gperftools", &["libtcmalloc_minimal.so.4", "libtcmalloc.so.4"]),
    ("mimalloc", &["libmimalloc.so.3", "libmimalloc.so.2", "libmimalloc.so"]),
    ("snmalloc", &["libsnmallocshim.so"]),
];
/// gperftools calls its allocator so, but so does Google the one that grew out of it.
const ALIASES: [(&str, &str); 1] = [("tcmalloc", "gperftools")];
/// Stands for the library with the policy that the environment gives it.
const OURS: &str = "mymalloc";
const POLICIES: [&str; 2] = ["first-fit", "best-fit"];

pub struct Allocator {
    pub name: String,
    /// What to preload.
    pub library: Option<PathBuf>,
    pub environment: BTreeMap<String, String>,
    pub is_ours: bool,
}

#[derive(clap::Args)]
pub struct Selection {
    /// Add an allocator, or replace the one of that name; repeatable
    #[arg(long, value_name = "NAME=LIBRARY", value_parser = parse_named_library)]
    with: Vec<(String, PathBuf)>,
    /// Set a variable in the runs of one allocator; repeatable
    #[arg(long, value_name = "NAME:VARIABLE=VALUE", value_parser = parse_setting)]
    env: Vec<Setting>,
    /// Race only these allocators, in this order; ratios are to the first
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
}

#[derive(Clone)]
struct Setting {
    allocator: String,
    variable: String,
    value: String,
}

impl Selection {
    pub fn resolve(&self, program: &Program) -> Result<Vec<Allocator>> {
        let available = self.available_names(program);
        let chosen = match self.only.as_slice() {
            [] => available.clone(),
            only => without_repeats(only.iter().map(|name| spelling(name, &available))),
        };
        let available = without_repeats(available.iter().copied().chain([OURS]));
        for name in &chosen {
            ensure!(
                available.contains(name),
                "no allocator is called '{name}': choose from {}, or add --with {name}=LIBRARY",
                available.join(", ")
            );
        }
        for Setting { allocator, .. } in &self.env {
            ensure!(
                chosen.iter().any(|name| self.is_meant(allocator, name, program)),
                "--env names '{allocator}', which is not among {}",
                chosen.join(", ")
            );
        }
        chosen.into_iter().map(|name| self.allocator(name, program)).collect()
    }

    /// `mymalloc` also means both policies, unless `--with` has given the name to something else.
    fn is_meant(&self, typed: &str, name: &str, program: &Program) -> bool {
        let typed = spelling(typed, &self.available_names(program));
        let means_ours = typed == OURS && self.with.iter().all(|(other, _)| other != OURS);
        typed == name || (means_ours && POLICIES.contains(&name))
    }

    fn available_names(&self, program: &Program) -> Vec<&str> {
        let rivals =
            RIVALS.iter().map(|rival| rival.0).filter(|name| find_rival(name, program).is_some());
        let named = self.with.iter().map(|(name, _)| name.as_str());
        without_repeats(
            [program.c_library().name()].into_iter().chain(POLICIES).chain(rivals).chain(named),
        )
    }

    fn allocator(&self, name: &str, program: &Program) -> Result<Allocator> {
        let mut environment = BTreeMap::new();
        let is_policy = POLICIES.contains(&name);
        if is_policy {
            environment.insert("MYMALLOC_POLICY".to_owned(), name.to_owned());
        }
        for setting in
            self.env.iter().filter(|setting| self.is_meant(&setting.allocator, name, program))
        {
            environment.insert(setting.variable.clone(), setting.value.clone());
        }
        let named = self.with.iter().rfind(|(other, _)| other == name);
        let library =
            match named.map(|(_, path)| path.clone()).or_else(|| find_rival(name, program)) {
                Some(path) => Some(library::preloadable(&path)?),
                None if is_policy || name == OURS => Some(library::find()?),
                // libc's malloc has to be put before that of an allocator the program links to.
                None => program.links_an_allocator().then(|| "libc.so.6".into()),
            };
        library
            .iter()
            .filter(|path| path.is_absolute())
            .try_for_each(|it| program.check_fit(it))?;
        let is_ours = library.as_deref().is_some_and(library::is_mymalloc);
        let allocator = Allocator { name: name.to_owned(), library, environment, is_ours };
        allocator.check_settings()?;
        Ok(allocator)
    }
}

impl Allocator {
    /// The library runs on with its default after a bad value, so the race would measure something
    /// other than its name says. Only the library knows what it takes, and says so as it starts.
    fn check_settings(&self) -> Result<()> {
        let Some(path) = &self.library else { return Ok(()) };
        let inherited = env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
        let given = self.environment.iter().filter(|(_, value)| **value != self.name);
        let mut names = inherited.chain(given.map(|(name, _)| name.clone()));
        if !names.any(|name| name.contains("MALLOC_") || name == "GLIBC_TUNABLES") {
            return Ok(());
        }
        // A process that is killed writes none of the reports that the settings may ask for.
        let mut probe = Command::new("/bin/sh");
        probe.args(["-c", "kill -KILL $$"]).env("LD_PRELOAD", path).envs(&self.environment);
        let output = probe.output().context("cannot run /bin/sh to check the settings")?;
        let errors = String::from_utf8_lossy(&output.stderr);
        match errors.lines().find_map(|line| line.strip_prefix("mymalloc: ignoring ")) {
            Some(problem) => bail!("{} would ignore {problem}", self.name),
            None => Ok(()),
        }
    }
}

/// The known name that `typed` is, apart from spaces and letter case, or else is an alias of.
fn spelling<'a>(typed: &'a str, known: &[&'a str]) -> &'a str {
    let typed = typed.trim();
    let similar = known.iter().copied().chain([OURS]).find(|it| it.eq_ignore_ascii_case(typed));
    let aliased = ALIASES.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(typed));
    let meant = similar.or(aliased.map(|(_, name)| *name));
    meant.filter(|_| !known.contains(&typed)).unwrap_or(typed)
}

fn find_rival(name: &str, program: &Program) -> Option<PathBuf> {
    let (_, files) = RIVALS.iter().find(|rival| rival.0 == name)?;
    let mut installed = files.iter().filter_map(|file| library::find_installed(file));
    installed.find(|path| program.check_fit(path).is_ok())
}

fn without_repeats<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut distinct = Vec::new();
    for name in names {
        if !distinct.contains(&name) {
            distinct.push(name);
        }
    }
    distinct
}

/// A bare file name that is not in the current folder is looked for among the installed libraries.
fn parse_named_library(text: &str) -> Result<(String, PathBuf)> {
    let (name, file) = split_named(text, '=').context("expected NAME=LIBRARY")?;
    ensure!(!name.contains([',', ':']), "a name cannot hold ',' or ':'");
    let is_path = file.contains('/') || Path::new(file).exists();
    let installed = if is_path { None } else { library::find_installed(file) };
    Ok((name.to_owned(), installed.unwrap_or_else(|| file.into())))
}

fn parse_setting(text: &str) -> Result<Setting> {
    let parts =
        split_named(text, ':').and_then(|(name, rest)| Some((name, split_named(rest, '=')?)));
    let (allocator, (variable, value)) = parts.context("expected NAME:VARIABLE=VALUE")?;
    Ok(Setting { allocator: allocator.into(), variable: variable.into(), value: value.into() })
}

fn split_named(text: &str, separator: char) -> Option<(&str, &str)> {
    text.split_once(separator).filter(|(name, _)| !name.is_empty())
}
