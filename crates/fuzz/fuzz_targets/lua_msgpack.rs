//! The embedded store's `cmsgpack` unpacks any bytes or refuses them, and can unpack whatever it packs.
#![no_main]

#[path = "../../store/src/engine/embedded/msgpack.rs"]
mod msgpack;

use libfuzzer_sys::fuzz_target;
use mlua::{Function, Lua, LuaOptions, LuaString, MultiValue, StdLib};

fuzz_target!(|input: &[u8]| {
    let lua = Lua::new_with(StdLib::NONE, LuaOptions::default()).unwrap();
    let library = msgpack::library(&lua).unwrap();
    let [pack, unpack] = ["pack", "unpack"].map(|name| library.get::<Function>(name).unwrap());
    let Ok(values) = unpack.call::<MultiValue>(lua.create_string(input).unwrap()) else { return };
    for value in values {
        let packed: LuaString = pack.call(&value).unwrap();
        let is_comparable = !value.is_table() && !value.as_number().is_some_and(f64::is_nan);
        match unpack.call::<MultiValue>(packed) {
            Ok(again) => assert!(again.len() == 1 && (!is_comparable || again[0] == value)),
            // Below its deepest level `pack` writes nil, as Redis does, and nil cannot be a key.
            Err(error) => assert!(value.is_table() && error.to_string().contains("nil"), "{error}"),
        }
    }
});
