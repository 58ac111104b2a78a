//! The embedded interpreter over memory, with a clock that the caller sets: a store for simulations.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::keyspace::Keyspace;
use super::lua::Interpreter;
use super::rows::{self, Rows, Visitor};
use crate::StoreError;
use crate::engine::Script;

/// All the data of a [`Sandbox`] at one moment. Copied only when it is next written.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Snapshot(Arc<BTreeMap<SharedBytes, SharedBytes>>);

type SharedBytes = Arc<[u8]>;

/// Runs scripts at once, on the caller's thread. Each is compiled only once, so reuse a sandbox.
pub struct Sandbox {
    interpreter: Interpreter,
    data: Snapshot,
    unix_micros: u64,
}

impl Sandbox {
    /// An empty store whose clock stands at zero.
    pub fn new() -> Self {
        Self { interpreter: Interpreter::new(), data: Snapshot::default(), unix_micros: 0 }
    }

    /// Sets the clock that `TIME` and expiries read. It stands still between calls.
    pub fn set_time(&mut self, unix_micros: u64) {
        self.unix_micros = unix_micros;
    }

    /// Like [`Engine::run`](crate::engine::Engine::run).
    pub fn run(&mut self, script: &'static Script, keys: &[String], args: &[&[u8]]) -> Result<Vec<u8>, StoreError> {
        let keyspace = Keyspace::new(&mut self.data, self.unix_micros);
        self.interpreter.run(keyspace, script, keys, args)
    }

    /// The data as it is now, for [`restore`](Self::restore) or to compare.
    pub fn snapshot(&self) -> Snapshot {
        self.data.clone()
    }

    /// Rolls the data back. The clock stays as it is.
    pub fn restore(&mut self, snapshot: &Snapshot) {
        self.data = snapshot.clone();
    }
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Rows for Snapshot {
    fn get(&self, name: &[u8]) -> rows::Result<Option<Vec<u8>>> {
        Ok(self.0.get(name).map(|value| value.to_vec()))
    }

    fn replace(&mut self, name: &[u8], value: Option<&[u8]>) -> rows::Result<Option<Vec<u8>>> {
        let rows = Arc::make_mut(&mut self.0);
        let old = match value {
            Some(value) => rows.insert(name.into(), value.into()),
            None => rows.remove(name),
        };
        Ok(old.map(|old| old.to_vec()))
    }

    fn visit(&self, start: &[u8], visitor: Visitor) -> rows::Result<()> {
        for (name, value) in self.0.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)) {
            if !visitor(name, value) {
                break;
            }
        }
        Ok(())
    }
}
