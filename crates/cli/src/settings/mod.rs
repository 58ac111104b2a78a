//! Finds each setting's value: in a flag, else in the environment, else in the configuration file.

mod file;
mod home;
pub mod table;
pub mod values;
pub mod variables;

use crate::output::remark;
use anyhow::{Context, Result, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use std::collections::HashMap;
use std::fmt::Display;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use table::Setting;

/// What `tofu-relay setup` writes, and the service reads.
pub const SYSTEM_FILE: &str = "/etc/tofu-relay/config.toml";

/// The settings that a command takes as flags.
pub trait Scope {
    const SETTINGS: &[&Setting];
}

pub struct ForServing;

impl Scope for ForServing {
    const SETTINGS: &[&Setting] = table::ALL;
}

/// What the command line and the environment gave.
pub struct Flags<S>(Settings, PhantomData<S>);

/// From weakest to strongest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    File,
    Variable,
    Flag,
}

#[derive(Default)]
pub struct Settings(HashMap<&'static str, (String, Source)>);

impl<S: Scope> Args for Flags<S> {
    fn augment_args(command: Command) -> Command {
        command.args(S::SETTINGS.iter().map(|setting| {
            let flag = Arg::new(setting.name).long(setting.name).value_name(setting.value_name).help(setting.help);
            let flag = flag.env(setting.variable()).hide_env_values(true).default_value(setting.default);
            // A list that is given twice has the entries of both.
            if setting.is_list() { flag.action(ArgAction::Append) } else { flag.overrides_with(setting.name) }
                .global(true)
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<S: Scope> FromArgMatches for Flags<S> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = S::SETTINGS.iter().filter_map(|setting| {
            let source = match matches.value_source(setting.name)? {
                ValueSource::CommandLine => Source::Flag,
                ValueSource::EnvVariable => Source::Variable,
                _ => return None,
            };
            // Compose files and unit files often pass an unset variable on as an empty one.
            let values = matches.get_many::<String>(setting.name)?.map(|value| value.trim());
            let value = Vec::from_iter(values.filter(|value| !value.is_empty())).join(",");
            (!value.is_empty()).then_some((setting.name, (value, source)))
        });
        Ok(Self(Settings(given.collect()), PhantomData))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}

impl<S> Flags<S> {
    /// Adds what the configuration file has, and prints any warnings.
    pub fn load(self) -> Result<Settings> {
        let (settings, warnings) = self.load_quietly()?;
        warnings.iter().for_each(|warning| remark(format!("warning: {warning}")));
        Ok(settings)
    }

    /// For a caller that has a log.
    pub fn load_quietly(self) -> Result<(Settings, Vec<String>)> {
        let (mut settings, mut warnings) = (Settings::default(), Vec::new());
        for setting in table::ALL {
            if let Some((value, source)) = self.0.0.get(setting.name) {
                settings.add(setting, value, *source, Path::new(""), &mut warnings)?;
            }
        }
        settings.add_file(&mut warnings)?;
        Ok((settings, warnings))
    }
}

impl Settings {
    /// What that file alone gives.
    pub fn in_file(path: &Path) -> Result<Self> {
        let mut settings = Self([(table::CONFIG.name, (path.display().to_string(), Source::Flag))].into());
        settings.add_file(&mut Vec::new()).map(|()| settings)
    }

    fn add_file(&mut self, warnings: &mut Vec<String>) -> Result<()> {
        let Some(path) = self.path(table::CONFIG) else { return Ok(()) };
        let entries = file::read(&path).with_context(|| path.display().to_string())?;
        warnings.extend(entries.is_empty().then(|| format!("{} sets nothing", path.display())));
        for (setting, value) in entries {
            if !self.is_given(setting) {
                // Relative to the file, so that a path means the same wherever the relay is started.
                self.add(setting, &value, Source::File, &path.with_file_name(""), warnings)?;
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        setting: &Setting,
        value: &str,
        source: Source,
        base: &Path,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        self.0.insert(setting.name, (value.to_owned(), source));
        if setting.is_path() {
            self.get(setting, values::check_path)?;
            let path = self.get(setting, |text| home::resolve(text, base, warnings))?;
            self.0.insert(setting.name, (path.to_string_lossy().into_owned(), source));
        }
        Ok(())
    }

    /// Whether it has a value other than by default.
    pub fn is_given(&self, setting: &Setting) -> bool {
        self.0.contains_key(setting.name)
    }

    pub fn is_flag(&self, setting: &Setting) -> bool {
        matches!(self.0.get(setting.name), Some((_, Source::Flag)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn text(&self, setting: &Setting) -> Option<&str> {
        self.0.get(setting.name).map(|(value, _)| value.as_str()).or(setting.default)
    }

    pub fn path(&self, setting: &Setting) -> Option<PathBuf> {
        self.text(setting).map(PathBuf::from)
    }

    /// An error names the setting as it was given, and never its value.
    pub fn optional<T, E: Display>(
        &self,
        setting: &Setting,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        self.text(setting).map(|text| parse(text).map_err(|rule| anyhow!("{} {rule}", self.name(setting)))).transpose()
    }

    pub fn get<T, E: Display>(&self, setting: &Setting, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        self.optional(setting, parse)?.with_context(|| format!("--{} is needed", setting.name))
    }

    /// Of two settings that exclude each other, the one from the stronger source.
    pub fn either(&self, first: &'static Setting, second: &'static Setting) -> Result<Option<&'static Setting>> {
        match [first, second].map(|setting| self.0.get(setting.name).map(|(_, source)| *source)) {
            [None, None] => Ok(None),
            [one, other] if one == other => {
                bail!("{} and {} exclude each other: give one of them", self.name(first), self.name(second))
            }
            [one, other] => Ok(Some(if one > other { first } else { second })),
        }
    }

    pub fn admin_token(&self) -> Result<Option<String>> {
        self.secret(table::ADMIN_TOKEN, table::ADMIN_TOKEN_FILE)
    }

    /// A secret that is given as it is or in a file.
    pub fn secret(&self, plain: &'static Setting, file: &'static Setting) -> Result<Option<String>> {
        match self.either(plain, file)? {
            Some(chosen) if chosen.is_path() => self.secret_in_file(file),
            _ => Ok(self.text(plain).map(str::to_owned)),
        }
    }

    pub fn secret_in_file(&self, setting: &Setting) -> Result<Option<String>> {
        self.path(setting).map(|path| read_secret(&path).with_context(|| self.name(setting))).transpose()
    }

    /// As it was given.
    pub fn name(&self, setting: &Setting) -> String {
        match self.0.get(setting.name) {
            Some((_, Source::File)) => format!("{} in {}", setting.name, self.text(table::CONFIG).unwrap_or_default()),
            Some((_, Source::Variable)) => setting.variable(),
            _ => format!("--{}", setting.name),
        }
    }
}

pub fn read_secret(path: &Path) -> Result<String> {
    let secret = file::read_text(path).with_context(|| path.display().to_string())?.trim().to_owned();
    if secret.is_empty() { bail!("{} is empty: put the secret in it", path.display()) } else { Ok(secret) }
}

/// An error may quote a misplaced argument, and that may be a URL with a password.
pub fn without_passwords(text: &str) -> String {
    let hide = |line: &str| match (line.find("://"), line.rfind('@')) {
        (Some(scheme), Some(at)) if scheme < at => format!("{}://***{}", &line[..scheme], &line[at..]),
        _ => line.to_owned(),
    };
    text.split_inclusive('\n').map(hide).collect()
}
