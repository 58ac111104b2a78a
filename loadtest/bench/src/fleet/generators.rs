//! The processes that hold the fleet's clients. There are several, because each may open only so many files.

use super::generator::{Order, Plan, Status};
use anyhow::{Context, Result};
use std::env;
use std::io::{BufRead, BufReader, Lines, Write};
use std::net::SocketAddr;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

pub const ROOMS_OF_EACH: usize = 9000;

pub struct Generators(Vec<Generator>);

/// It ends when its input does.
struct Generator {
    _child: Child,
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
}

impl Generators {
    /// One room for each key.
    pub fn start(keys: &[String], nodes: &[SocketAddr]) -> Result<Self> {
        let start = |(number, keys): (usize, &[String])| {
            let mut command = Command::new(env::current_exe()?);
            let mut child = command.arg("generate").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
            let (mut input, output) = child.stdin.take().zip(child.stdout.take()).context("it has no pipes")?;
            let plan = Plan { first_room: number * ROOMS_OF_EACH, keys: keys.into(), nodes: nodes.into() };
            writeln!(input, "{}", serde_json::to_string(&plan)?)?;
            Ok(Generator { _child: child, input, output: BufReader::new(output).lines() })
        };
        keys.chunks(ROOMS_OF_EACH).enumerate().map(start).collect::<Result<_>>().map(Self)
    }

    /// Returns the sum of their answers.
    pub fn order(&mut self, order: &Order) -> Result<Status> {
        for generator in &mut self.0 {
            writeln!(generator.input, "{}", serde_json::to_string(order)?)?;
        }
        let mut total = Status::default();
        for generator in &mut self.0 {
            let status: Status = serde_json::from_str(&generator.output.next().context("a generator has ended")??)?;
            (total.paired, total.undelivered) = (total.paired + status.paired, total.undelivered + status.undelivered);
            for (sums, counts) in [(&mut total.seen, status.seen), (&mut total.faults, status.faults)] {
                counts.into_iter().for_each(|(what, count)| *sums.entry(what).or_default() += count);
            }
        }
        Ok(total)
    }

    pub fn status(&mut self) -> Result<Status> {
        self.order(&Order::Report)
    }
}
