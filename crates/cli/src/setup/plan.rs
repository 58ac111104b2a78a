//! Decides what `setup` has to change. It only reads, and never plans to replace a file of the operator's.

use super::service::{NAME, Service};
use super::step::{CA_FILE, PROGRAM, SetupStep};
use crate::settings::Settings;
use anyhow::{Result, bail, ensure};
use std::fs;
use std::path::{Path, PathBuf};
use tofu_relay_tls::server::acme::{Directory, Domain, Email};

const CONFIG: &str = include_str!("config.toml");

/// What the command was given.
pub struct Wanted {
    pub domain: Domain,
    pub directory: Option<Directory>,
    pub email: Option<Email>,
    pub ca_file: Option<PathBuf>,
}

/// What is there already.
pub struct Machine {
    pub config_file: PathBuf,
    /// What that file has, if it exists.
    pub config: Option<Settings>,
    pub service: Service,
    pub has_user: bool,
    /// The service is ready, and started after the last edit of its file.
    pub is_current: bool,
    pub program: PathBuf,
}

pub fn plan(wanted: &Wanted, machine: &Machine) -> Result<Vec<SetupStep>> {
    let Machine { config_file, service, .. } = machine;
    let mut steps = Vec::from_iter((!machine.has_user).then_some(SetupStep::AddUser));
    match &machine.config {
        Some(config) => ensure_agreement(wanted, config, config_file)?,
        None => {
            let name = wanted.domain.as_str();
            ensure!(
                name.contains('.') || wanted.directory.is_some(),
                "Let's Encrypt certifies only public names, so give the whole name, such as {name}.example.com"
            );
            if let Some(from) = wanted.ca_file.clone().filter(|from| !is_same(from, CA_FILE.as_ref())) {
                ensure!(!Path::new(CA_FILE).exists(), "{CA_FILE} differs from {}: remove it first", from.display());
                steps.push(SetupStep::CopyCaFile { from });
            }
            steps.push(SetupStep::WriteConfig { path: config_file.clone(), text: config_text(wanted) });
        }
    }
    let reads_config = |property| service.get(property).contains(&*config_file.to_string_lossy());
    match service.get("LoadState") {
        "" | "not-found" => steps.extend(SetupStep::install(machine.program.clone())),
        "masked" => bail!("the service {NAME} is masked: run `systemctl unmask {NAME}` first"),
        _ => ensure!(
            reads_config("ExecStart") || reads_config("Environment"),
            "{} does not read {}, and setup replaces no unit. Put that relay's settings into that file, remove the \
             unit, run `systemctl daemon-reload`, and run setup again",
            service.get("FragmentPath"),
            config_file.display()
        ),
    }
    // The service runs a copy, which `cargo install` does not upgrade.
    if service.get("ExecStart").contains(PROGRAM) && !is_same(&machine.program, PROGRAM.as_ref()) {
        steps.push(SetupStep::CopyProgram { from: machine.program.clone() });
    }
    let start = match service.get("ActiveState") {
        "active" if machine.is_current && steps.is_empty() => None,
        "active" => Some(SetupStep::Restart),
        _ => Some(SetupStep::Start),
    };
    steps.extend((service.get("UnitFileState") != "enabled").then_some(SetupStep::Enable).into_iter().chain(start));
    Ok(steps)
}

/// No value holds a quote or a backslash that TOML would read.
fn config_text(wanted: &Wanted) -> String {
    let lines = [
        ("domain", Some(wanted.domain.as_str())),
        ("acme-directory", wanted.directory.as_ref().map(Directory::as_str)),
        ("acme-ca-file", wanted.ca_file.as_ref().map(|_| CA_FILE)),
        ("acme-email", wanted.email.as_ref().map(Email::as_str)),
    ];
    let lines = lines.into_iter().filter_map(|(name, value)| Some(format!("{name} = {:?}\n", value?)));
    CONFIG.replace("{certificate}", &String::from_iter(lines))
}

fn ensure_agreement(wanted: &Wanted, config: &Settings, file: &Path) -> Result<()> {
    let has_ca = |ca_file: &Path| config.acme_ca_file.as_ref().is_some_and(|stored| is_same(ca_file, stored));
    let directory = &config.acme_directory;
    for (name, stored, agrees) in [
        ("domain", config.domain.as_ref().map(Domain::as_str), config.domain.as_ref() == Some(&wanted.domain)),
        ("acme-directory", Some(directory.as_str()), wanted.directory.as_ref().is_none_or(|it| it == directory)),
        (
            "acme-email",
            config.acme_email.as_ref().map(Email::as_str),
            wanted.email.is_none() || wanted.email == config.acme_email,
        ),
        (
            "acme-ca-file",
            config.acme_ca_file.as_deref().and_then(Path::to_str),
            wanted.ca_file.as_deref().is_none_or(has_ca),
        ),
    ] {
        ensure!(
            agrees,
            "{} has another {name} ({}), and setup overwrites no settings. Edit or remove that file, and run setup again",
            file.display(),
            stored.unwrap_or("none")
        );
    }
    Ok(())
}

fn is_same(one: &Path, other: &Path) -> bool {
    matches!((fs::read(one), fs::read(other)), (Ok(one), Ok(other)) if one == other)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Flags;
    use tempfile::NamedTempFile;

    fn wanted(domain: &str) -> Wanted {
        Wanted { domain: domain.parse().unwrap(), directory: None, email: "o'me@a.test".parse().ok(), ca_file: None }
    }

    /// As `setup a.test` leaves it.
    fn set_up(file: &NamedTempFile) -> Machine {
        fs::write(file, config_text(&wanted("a.test")) + "log-level = 'debug'\n").unwrap();
        let command = format!("tofu-relay serve --config {}", file.path().display());
        let state =
            [("LoadState", "loaded"), ("ActiveState", "active"), ("UnitFileState", "enabled"), ("ExecStart", &command)];
        Machine {
            config_file: file.path().into(),
            config: Some(Flags::for_file(file.path()).load().unwrap()),
            service: Service(state.into_iter().map(|(name, value)| (name.into(), value.into())).collect()),
            has_user: true,
            is_current: true,
            program: "/usr/bin/tofu-relay".into(),
        }
    }

    #[test]
    fn a_second_run_changes_nothing_and_at_most_restarts() {
        let file = NamedTempFile::new().unwrap();
        assert_eq!(plan(&wanted("A.test."), &set_up(&file)).unwrap(), []);
        assert_eq!(
            plan(&wanted("a.test"), &Machine { is_current: false, ..set_up(&file) }).unwrap(),
            [SetupStep::Restart]
        );
    }

    #[test]
    fn other_settings_and_a_unit_written_by_hand_are_left_alone() {
        let file = NamedTempFile::new().unwrap();
        let refusal = |wanted: Wanted, machine: &Machine| plan(&wanted, machine).unwrap_err().to_string();
        let mut machine = set_up(&file);
        assert!(refusal(wanted("b.test"), &machine).contains("another domain (a.test)"));
        let elsewhere = Wanted { directory: "https://ca.test/dir".parse().ok(), ..wanted("a.test") };
        assert!(refusal(elsewhere, &machine).contains("another acme-directory"));
        machine.service.0.insert("ExecStart".into(), "/usr/local/bin/tofu-relay serve".into());
        assert!(refusal(wanted("a.test"), &machine).contains("replaces no unit"));
    }

    #[test]
    fn a_program_that_the_service_could_not_see_is_copied() {
        let file = NamedTempFile::new().unwrap();
        let program = PathBuf::from("/home/me/.cargo/bin/tofu-relay");
        let machine = Machine { service: Service::default(), program: program.clone(), ..set_up(&file) };
        let unit = SetupStep::WriteUnit { program: "/usr/local/bin/tofu-relay".into() };
        let steps = [SetupStep::CopyProgram { from: program }, unit, SetupStep::Enable, SetupStep::Start];
        assert_eq!(plan(&wanted("a.test"), &machine).unwrap(), steps);
    }

    #[test]
    fn another_build_replaces_the_copy() {
        let file = NamedTempFile::new().unwrap();
        let mut machine = Machine { program: std::env::current_exe().unwrap(), ..set_up(&file) };
        machine.service.0.insert("ExecStart".into(), format!("{PROGRAM} serve --config {}", file.path().display()));
        let steps = [SetupStep::CopyProgram { from: machine.program.clone() }, SetupStep::Restart];
        assert_eq!(plan(&wanted("a.test"), &machine).unwrap(), steps);
    }

    #[test]
    fn a_name_without_a_dot_needs_an_authority_of_ones_own() {
        let machine = Machine { config: None, ..set_up(&NamedTempFile::new().unwrap()) };
        assert!(plan(&wanted("myserver"), &machine).unwrap_err().to_string().contains("the whole name"));
        assert!(
            plan(&Wanted { directory: "https://ca.test/dir".parse().ok(), ..wanted("myserver") }, &machine).is_ok()
        );
    }
}
