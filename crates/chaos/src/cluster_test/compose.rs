//! One Compose project, with a name and loopback ports of its own.

use super::Options;
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::{Duration, Instant};
use tofu_relay_testkit::Port;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

/// Kept after the run, so that the next build finds its layers.
const IMAGE: &str = "tofu-relay:cluster-test";
/// Instead of the 30 s of a deployment, to keep the run short.
const DRAIN_TIMEOUT: &str = "5s";
/// For any command but a build. The first `up` may have to pull images.
const COMMAND_LIMIT: Duration = Duration::from_secs(600);
const HEALTH_LIMIT: Duration = Duration::from_secs(90);
const HEALTH_POLL: Duration = Duration::from_millis(500);
const GATEWAY_NETWORKS: [&str; 2] = ["edge", "store"];
const LOG_LINES: &str = "--tail=30";

pub struct Compose {
    pub relay_port: Port,
    pub admin_port: Port,
    program: &'static [&'static str],
    project: String,
    variables: BTreeMap<String, String>,
}

impl Compose {
    /// Builds the images, and starts nothing.
    pub async fn prepare(options: &Options) -> Result<Self> {
        let (relay_port, admin_port) = (Port::reserve(), Port::reserve());
        let project = format!("tofu-relay-test-{:08x}", rand::random::<u32>());
        let variables = [
            ("COMPOSE_PROJECT_NAME", project.as_str()),
            ("RELAY_IMAGE", options.image.as_deref().unwrap_or(IMAGE)),
            ("RELAY_PORT", &relay_port.number().to_string()),
            ("RELAY_ADMIN_PORT", &admin_port.number().to_string()),
            ("CARGO_PROFILE", if options.debug { "dev" } else { "release" }),
            ("TOFU_RELAY_DRAIN_TIMEOUT", DRAIN_TIMEOUT),
            // These outrank a deployment's `.env` in the same folder, which may publish more ports.
            ("COMPOSE_FILE", "docker-compose.yml"),
            ("COMPOSE_PROFILES", ""),
            ("TOFU_RELAY_AUTH", ""),
            ("OTEL_EXPORTER_OTLP_ENDPOINT", ""),
        ];
        let mut variables = BTreeMap::from(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let program = find_compose().await?;
        if options.stand_ins {
            let lines = output(command(&["deploy/stand-ins/build"]).stderr(Stdio::inherit())).await?;
            let images = lines.lines().filter_map(|line| line.split_once('='));
            variables.extend(images.map(|(name, image)| (name.to_owned(), image.to_owned())));
        }
        let compose = Self { relay_port, admin_port, program, project, variables };
        match &options.image {
            // Compose would build a missing image, under that name.
            Some(image) => drop(docker(&["image", "inspect", "--", image]).await?),
            None => drop(output(compose.command(&["build"]).stdout(Stdio::inherit()).stderr(Stdio::inherit())).await?),
        }
        Ok(compose)
    }

    pub async fn up(&self) -> Result<()> {
        println!("starting the Compose project {}", self.project);
        self.run(&["up", "--detach", "--no-build"]).await?;
        self.container("haproxy").await?.wait_until_healthy().await
    }

    pub async fn down(&self) -> Result<()> {
        let removal = self.run(&["down", "--volumes", "--timeout", "0"]).await;
        removal.with_context(|| format!("the Compose project {} is left over", self.project))?;
        println!("removed {} and its volumes", self.project);
        Ok(())
    }

    pub async fn admin_token(&self) -> Result<String> {
        self.run(&["exec", "-T", "gateway-1", "cat", "/secrets/admin-token"]).await
    }

    pub async fn container<'a>(&'a self, service: &'a str) -> Result<Container<'a>> {
        let id = self.run(&["ps", "--quiet", service]).await?;
        ensure!(!id.is_empty(), "{service} is not running");
        Ok(Container { project: &self.project, service, id })
    }

    pub async fn print_logs(&self) {
        let logs = self.run(&["logs", "--no-color", LOG_LINES]).await;
        eprintln!("{}", logs.unwrap_or_else(|error| format!("{error:#}")));
    }

    pub fn print_directions(&self) {
        let (compose, relay, admin) = (self.program.join(" "), self.relay_port.addr(), self.admin_port.addr());
        println!("\nThe relay is at ws://{relay}, and its admin API at http://{admin}/admin/. To work with it:\n");
        self.variables.iter().for_each(|(name, value)| println!("  export {name}={value}"));
        println!("  {compose} exec -T gateway-1 cat /secrets/admin-token\n  {compose} down --volumes");
    }

    async fn run(&self, args: &[&str]) -> Result<String> {
        limited_output(&mut self.command(args)).await
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = command(self.program);
        command.args(args).envs(&self.variables);
        command
    }
}

pub struct Container<'a> {
    project: &'a str,
    service: &'a str,
    id: String,
}

impl Container<'_> {
    /// With the signal and the grace period that the Compose file gives it.
    pub async fn stop(&self) -> Result<()> {
        docker(&["stop", &self.id]).await?;
        let code = self.inspect("{{.State.ExitCode}}").await?;
        ensure!(code == "0", "{} exited with {code}", self.service);
        Ok(())
    }

    pub async fn kill(&self) -> Result<()> {
        docker(&["kill", &self.id]).await.map(drop)
    }

    pub async fn start(&self) -> Result<()> {
        docker(&["start", &self.id]).await?;
        self.wait_until_healthy().await
    }

    /// Its peers get no reset: they only stop hearing from it.
    pub async fn disconnect(&self) -> Result<()> {
        for network in self.networks() {
            docker(&["network", "disconnect", &network, &self.id]).await?;
        }
        Ok(())
    }

    pub async fn reconnect(&self) -> Result<()> {
        for network in self.networks() {
            docker(&["network", "connect", "--alias", self.service, &network, &self.id]).await?;
        }
        self.wait_until_healthy().await
    }

    async fn wait_until_healthy(&self) -> Result<()> {
        let deadline = Instant::now() + HEALTH_LIMIT;
        while self.inspect("{{.State.Health.Status}}").await? != "healthy" {
            ensure!(Instant::now() < deadline, "{} is not healthy after {HEALTH_LIMIT:?}", self.service);
            sleep(HEALTH_POLL).await;
        }
        Ok(())
    }

    async fn inspect(&self, format: &str) -> Result<String> {
        docker(&["inspect", "--format", format, &self.id]).await
    }

    fn networks(&self) -> [String; 2] {
        GATEWAY_NETWORKS.map(|network| format!("{}_{network}", self.project))
    }
}

async fn find_compose() -> Result<&'static [&'static str]> {
    for program in [&["docker", "compose"][..], &["docker-compose"]] {
        if limited_output(command(program).arg("version")).await.is_ok() {
            return Ok(program);
        }
    }
    bail!("neither `docker compose` nor `docker-compose` runs; on Debian: apt-get install docker-compose")
}

async fn docker(args: &[&str]) -> Result<String> {
    limited_output(command(&["docker"]).args(args)).await
}

/// Quiet: what it prints is returned, or is part of the error.
fn command(words: &[&str]) -> Command {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

async fn limited_output(command: &mut Command) -> Result<String> {
    let name = name(command);
    timeout(COMMAND_LIMIT, output(command)).await.with_context(|| format!("{name} took over {COMMAND_LIMIT:?}"))?
}

async fn output(command: &mut Command) -> Result<String> {
    let name = name(command);
    let child =
        command.stdin(Stdio::null()).kill_on_drop(true).spawn().with_context(|| format!("cannot run {name}"))?;
    let output = child.wait_with_output().await?;
    ensure!(output.status.success(), "{name} failed ({})\n{}", output.status, String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn name(command: &Command) -> String {
    let words = [command.as_std().get_program()].into_iter().chain(command.as_std().get_args());
    format!("`{}`", words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" "))
}
