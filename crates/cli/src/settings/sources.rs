//! Takes each setting from a flag, else from the environment, else from the configuration file.

use super::{Settings, all, file, value_name, values, variable};
use anyhow::{Context, Result, anyhow, ensure};
use clap::error::ContextKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, Parser};
use std::collections::HashMap;
use std::error::Error;
use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};

/// What `tofu-relay setup` writes, and the service reads.
pub const SYSTEM_FILE: &str = "/etc/tofu-relay/config.toml";

/// The flags of the settings that a command takes.
pub fn flags(takes: impl Fn(&str) -> bool) -> impl Iterator<Item = Arg> {
    all().filter(move |(name, _)| takes(name)).map(|(name, arg)| {
        let flag = Arg::new(name).long(name).value_name(value_name(arg)).global(true);
        let flag = flag.help(arg.get_help().cloned().unwrap_or_default()).default_values(arg.get_default_values());
        let flag = flag.env(variable(name)).hide_env_values(true);
        if value_name(arg) == "LIST" { flag.action(ArgAction::Append) } else { flag.overrides_with(name) }
    })
}

/// What the command line and the environment gave. It stays text until the file is read too.
pub struct Flags {
    /// Other settings keep their defaults, so that a bad one in the file stops no backup.
    taken: Vec<(&'static str, &'static Arg)>,
    given: HashMap<&'static str, (String, Source)>,
}

impl Flags {
    pub fn new(command: &Command, matches: &ArgMatches) -> Self {
        let taken = Vec::from_iter(all().filter(|(name, _)| command.get_arguments().any(|arg| arg.get_id() == name)));
        let given = taken.iter().filter_map(|&(name, _)| {
            let source = match matches.value_source(name)? {
                ValueSource::CommandLine => Source::Flag,
                ValueSource::EnvVariable => Source::Variable,
                _ => return None,
            };
            // Compose files and unit files often pass an unset variable on as an empty one.
            let values = matches.get_many::<String>(name)?.map(|value| value.trim());
            let text = Vec::from_iter(values.filter(|value| !value.is_empty())).join(",");
            (!text.is_empty()).then_some((name, (text, source)))
        });
        Self { given: given.collect(), taken }
    }

    /// No setting but that file.
    pub fn for_file(path: &Path) -> Self {
        Self { taken: all().collect(), given: [("config", (path.display().to_string(), Source::Default))].into() }
    }

    /// With no setting at all, a user who may read the service's file means the service.
    pub fn or_service(self) -> Self {
        let means_service = self.given.is_empty() && File::open(SYSTEM_FILE).is_ok();
        if means_service { Self { taken: self.taken, ..Self::for_file(SYSTEM_FILE.as_ref()) } } else { self }
    }

    pub fn load(self) -> Result<Settings> {
        let (mut given, mut sources) = (self.given, Sources::default());
        if let Some((text, source)) = given.get("config") {
            sources.of.insert("config", *source);
            sources.file = values::path(text, Path::new("")).map_err(|rule| sources.error("config", rule))?;
            let entries = file::read(&sources.file).with_context(|| sources.file.display().to_string())?;
            sources.file_sets_nothing = entries.is_empty();
            for (name, text) in entries {
                given.entry(name).or_insert((text, Source::File));
            }
        }
        sources.of = given.iter().map(|(name, (_, source))| (*name, *source)).collect();

        let mut words = Vec::new();
        for (name, arg) in self.taken {
            let Some((text, source)) = given.get(name) else { continue };
            let mut word = OsString::from(format!("--{name}="));
            if matches!(value_name(arg), "FILE" | "DIR") {
                // Relative to the file, so that a path means the same wherever the relay is started.
                let base = sources.file.parent().filter(|_| *source == Source::File).unwrap_or(Path::new(""));
                word.push(values::path(text, base).map_err(|rule| sources.error(name, rule))?);
            } else {
                word.push(text);
            }
            words.push(word);
        }
        match Settings::try_parse_from(words) {
            Ok(settings) => Ok(Settings { sources, ..settings }),
            // clap's own text would repeat the value, which may be a secret.
            Err(error) => {
                let flag = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
                let name = flag.trim_start_matches('-').split(' ').next().unwrap_or_default();
                Err(sources.error(name, error.source().map_or("is not valid".to_owned(), ToString::to_string)))
            }
        }
    }
}

/// From weakest to strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Default,
    File,
    Variable,
    Flag,
}

/// Where each setting came from, by its flag's name.
#[derive(Default)]
pub struct Sources {
    of: HashMap<&'static str, Source>,
    file: PathBuf,
    pub file_sets_nothing: bool,
}

impl Sources {
    fn of(&self, name: &str) -> Source {
        debug_assert!(all().any(|(known, _)| known == name), "{name} is no setting");
        self.of.get(name).copied().unwrap_or(Source::Default)
    }

    pub fn is_given(&self, name: &str) -> bool {
        self.of(name) != Source::Default
    }

    pub fn is_flag(&self, name: &str) -> bool {
        self.of(name) == Source::Flag
    }

    pub fn is_empty(&self) -> bool {
        self.of.is_empty()
    }

    /// Of two settings that exclude each other, whether the first is from the stronger source.
    pub fn overrides(&self, first: &str, second: &str) -> Result<bool> {
        ensure!(
            !self.is_given(first) || self.of(first) != self.of(second),
            "{} and {} exclude each other: give one of them",
            self.name(first),
            self.name(second)
        );
        Ok(self.of(first) > self.of(second))
    }

    /// As it was given.
    pub fn name(&self, name: &str) -> String {
        match self.of(name) {
            Source::File => format!("{name} in {}", self.file.display()),
            Source::Variable => variable(name),
            Source::Flag | Source::Default => format!("--{name}"),
        }
    }

    /// `rule` completes a sentence that begins with the setting's name.
    pub fn error(&self, name: &str, rule: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{} {rule}", self.name(name))
    }
}
