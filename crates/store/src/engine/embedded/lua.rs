//! Runs a script in Lua 5.1 as Redis would, except that one which fails is undone.

use std::collections::HashMap;

use mlua::{Function, Lua, LuaOptions, MultiValue, StdLib, Table, Value};

use super::commands::{Context, Reply};
use super::keyspace::Keyspace;
use super::msgpack;
use super::numbers::decimal;
use super::rows::{self, Failure, refuse};
use crate::StoreError;
use crate::engine::{Script, hash_tag};

/// From here on, Redis 7.0 writes a number with an exponent.
const MAX_PLAIN_NUMBER: u64 = 10u64.pow(17);

#[derive(Clone)]
struct Compiled {
    function: Function,
    may_write: bool,
}

pub struct Interpreter {
    lua: Lua,
    redis: Table,
    globals: Table,
    /// The read-only view of `globals` that scripts run in.
    environment: Table,
    /// By the address and length of the source, which is static.
    compiled: HashMap<(usize, usize), Compiled>,
}

impl Interpreter {
    pub fn new() -> Self {
        let build = || -> mlua::Result<Self> {
            let lua = Lua::new_with(StdLib::STRING | StdLib::TABLE | StdLib::MATH, LuaOptions::default())?;
            let redis = lua.create_table()?;
            let (globals, environment) =
                lua.load(include_str!("environment.lua")).call((&redis, msgpack::library(&lua)?))?;
            Ok(Self { lua, redis, globals, environment, compiled: HashMap::new() })
        };
        build().expect("the built-in environment loads")
    }

    /// Fails with `Unavailable` only if the rows did, in which case they may hold half of the script's work.
    pub fn run(
        &mut self,
        keyspace: Keyspace,
        script: &'static Script,
        keys: &[String],
        args: &[impl AsRef<[u8]>],
    ) -> Result<Vec<u8>, StoreError> {
        let failed = |cause: String| StoreError::Script { name: script.name, cause };
        if keys.windows(2).any(|pair| hash_tag(&pair[0]) != hash_tag(&pair[1])) {
            return Err(failed("CROSSSLOT its keys have different hash tags".into()));
        }
        let Compiled { function, may_write } = self.compile(script).map_err(|error| failed(describe(&error)))?;
        let mut context = Context { keyspace, keys, may_write };
        // Kept apart from Lua's errors, which a script can catch.
        let mut storage_failure = None;
        let returned = self.lua.scope(|scope| {
            let call = scope.create_function_mut(|lua, values: MultiValue| {
                let reply = call(&mut context, &values).inspect_err(|failure| {
                    if let Failure::Storage(_) = failure {
                        storage_failure = Some(failure.clone());
                    }
                });
                to_lua(lua, reply.map_err(mlua::Error::external)?)
            })?;
            self.redis.raw_set("call", call)?;
            self.globals.raw_set("KEYS", list(&self.lua, keys)?)?;
            self.globals.raw_set("ARGV", list(&self.lua, args)?)?;
            string_reply(function.call(())?)
        });
        match (storage_failure, returned) {
            (Some(failure), _) => Err(failure.into()),
            (None, Ok(reply)) => Ok(reply),
            (None, Err(error)) => {
                context.keyspace.roll_back()?;
                Err(failed(describe(&error)))
            }
        }
    }

    fn compile(&mut self, script: &'static Script) -> mlua::Result<Compiled> {
        let id = (script.source.as_ptr().addr(), script.source.len());
        if let Some(compiled) = self.compiled.get(&id) {
            return Ok(compiled.clone());
        }
        // The body keeps its first newline, so that line numbers stay true.
        let (shebang, body) = script.source.split_at(script.source.find('\n').unwrap_or(0));
        let flags: Vec<_> = match shebang.strip_prefix("#!lua flags=") {
            Some(flags) => flags.split(',').collect(),
            None if shebang == "#!lua" => Vec::new(),
            None => return Err(mlua::Error::runtime("its first line is not #!lua")),
        };
        if let Some(flag) = flags.iter().find(|flag| !matches!(**flag, "allow-oom" | "no-writes")) {
            return Err(mlua::Error::runtime(format!("the embedded engine has no flag {flag:?}")));
        }
        let chunk = self.lua.load(body).set_name(format!("={}", script.name)).set_environment(self.environment.clone());
        let compiled = Compiled { function: chunk.into_function()?, may_write: !flags.contains(&"no-writes") };
        self.compiled.insert(id, compiled.clone());
        Ok(compiled)
    }
}

fn call(context: &mut Context, values: &MultiValue) -> rows::Result<Reply> {
    let words = values.iter().map(to_word).collect::<rows::Result<Vec<_>>>()?;
    context.call(&words.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

fn to_word(value: &Value) -> rows::Result<Vec<u8>> {
    match *value {
        Value::String(ref text) => Ok(text.as_bytes().to_vec()),
        Value::Integer(number) if number.unsigned_abs() < MAX_PLAIN_NUMBER => Ok(decimal(number)),
        Value::Number(number) if number == 0.0 || number.is_infinite() => Ok(decimal(number)),
        // Redis's versions spell other numbers differently.
        _ => refuse("the arguments of redis.call must be strings or integers"),
    }
}

fn to_lua(lua: &Lua, reply: Reply) -> mlua::Result<Value> {
    Ok(match reply {
        Reply::Nil => Value::Boolean(false),
        Reply::Ok => Value::Table(lua.create_table_from([("ok", "OK")])?),
        Reply::Integer(number) => Value::Integer(number),
        Reply::Text(text) => Value::String(lua.create_string(text)?),
        Reply::List(items) => Value::Table(list(lua, &items)?),
    })
}

fn list(lua: &Lua, items: &[impl AsRef<[u8]>]) -> mlua::Result<Table> {
    let table = lua.create_table_with_capacity(items.len(), 0)?;
    items.iter().try_for_each(|item| table.raw_push(lua.create_string(item)?))?;
    Ok(table)
}

fn string_reply(returned: Value) -> mlua::Result<Vec<u8>> {
    let error_reply = match returned {
        Value::String(text) => return Ok(text.as_bytes().to_vec()),
        Value::Table(table)
            if table.raw_get::<Value>("err")?.is_nil()
                && let Some(reply) = joined(&table) =>
        {
            return Ok(reply);
        }
        Value::Table(table) => table.raw_get::<Option<String>>("err")?,
        _ => None,
    };
    Err(mlua::Error::runtime(error_reply.as_deref().unwrap_or("it did not return a string")))
}

/// The cause and the traceback, on one line.
fn describe(error: &mlua::Error) -> String {
    error.to_string().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// `None` unless it is a list of strings.
fn joined(parts: &Table) -> Option<Vec<u8>> {
    let texts = parts.sequence_values::<Value>().map(|part| Some(part.ok()?.as_string()?.as_bytes().to_vec()));
    texts.collect::<Option<Vec<_>>>().map(|texts| texts.concat())
}
