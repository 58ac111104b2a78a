//! One call of one script, with the type of its reply.

use crate::StoreError;
use crate::engine::{Engine, Sandbox, Script};
use rmp_serde::decode::{Deserializer, Error, ReadRefReader};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The script `scripts/NAME.lua`, as `build.rs` has joined it with the libraries that it requires.
macro_rules! script {
    ($name:literal) => {
        script!($name, may_sync_later: false)
    };
    ($name:literal, may_sync_later: $later:literal) => {{
        static SCRIPT: $crate::engine::Script = $crate::engine::Script {
            name: $name,
            source: include_str!(concat!(env!("OUT_DIR"), "/", $name, ".lua")),
            may_sync_later: $later,
        };
        &SCRIPT
    }};
}

/// A script's arguments, as the one MessagePack map that it reads as `args`. A bare name stands for `name: name`.
macro_rules! args {
    (@value $name:ident) => { $name };
    (@value $name:ident $value:expr) => { $value };
    ($($name:ident $(: $value:expr)?),* $(,)?) => {
        $crate::call::Args::new()$(.with(stringify!($name), &args!(@value $name $($value)?)))*
    };
}

/// A `map 16` that grows field by field.
pub(crate) struct Args(Vec<u8>);

impl Args {
    pub(crate) fn new() -> Self {
        let mut bytes = Vec::with_capacity(512);
        bytes.extend([0xde, 0, 0]);
        Self(bytes)
    }

    pub(crate) fn with(mut self, name: &str, value: &impl Serialize) -> Self {
        self.0[2] += 1;
        pack_into(&mut self.0, &name);
        pack_into(&mut self.0, value);
        self
    }
}

pub(crate) fn pack_into(bytes: &mut Vec<u8>, value: &impl Serialize) {
    rmp_serde::encode::write_named(bytes, value).expect("plain data packs into a Vec");
}

/// Running it again is safe: a call that timed out may have run, so every script is idempotent.
#[must_use]
pub struct Call<Reply> {
    script: &'static Script,
    keys: Vec<String>,
    args: Vec<u8>,
    extra: Vec<u8>,
    read: fn(&[u8]) -> Result<Reply, Error>,
}

impl<Reply: DeserializeOwned> Call<Reply> {
    pub(crate) fn new(script: &'static Script, keys: Vec<String>, args: Args) -> Self {
        Self::read_by(script, keys, args, |bytes| rmp_serde::from_slice(bytes))
    }
}

impl<Reply> Call<Reply> {
    pub(crate) fn read_by(
        script: &'static Script,
        keys: Vec<String>,
        args: Args,
        read: fn(&[u8]) -> Result<Reply, Error>,
    ) -> Self {
        Self { script, keys, args: args.0, extra: Vec::new(), read }
    }

    /// Adds `ARGV[2]`, for what the script seldom needs to unpack.
    pub(crate) fn with_extra(mut self, value: &impl Serialize) -> Self {
        pack_into(&mut self.extra, value);
        self
    }

    /// The script's file name without `.lua`, which is also its label in metrics.
    pub fn script_name(&self) -> &'static str {
        self.script.name
    }

    /// All of its keys are on the same server as this one.
    pub(crate) fn first_key(&self) -> &str {
        self.keys.first().map_or("", String::as_str)
    }

    pub(crate) async fn run_on(&self, engine: &Engine) -> Result<Reply, StoreError> {
        self.reply(&engine.run(self.script, &self.keys, &[&self.args, &self.extra]).await?)
    }

    /// Runs it in memory, for simulations.
    pub fn run_in(&self, sandbox: &mut Sandbox) -> Result<Reply, StoreError> {
        self.reply(&sandbox.run(self.script, &self.keys, &[&self.args, &self.extra])?)
    }

    fn reply(&self, bytes: &[u8]) -> Result<Reply, StoreError> {
        (self.read)(bytes).map_err(|error| StoreError::Script { name: self.script.name, cause: error.to_string() })
    }
}

/// Reads values that follow one another. Scripts append a stored record as it is, rather than pack it again.
pub(crate) struct Sequence<'a>(Deserializer<ReadRefReader<'a, [u8]>>);

impl<'a> Sequence<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(Deserializer::from_read_ref(bytes))
    }

    pub(crate) fn next<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        T::deserialize(&mut self.0)
    }

    pub(crate) fn rest<T: DeserializeOwned>(mut self) -> Result<Vec<T>, Error> {
        let is_end = |item: &Result<T, Error>| matches!(item, Err(Error::InvalidMarkerRead(_)));
        std::iter::repeat_with(|| self.next()).take_while(|item| !is_end(item)).collect()
    }
}
