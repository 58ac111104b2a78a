//! Random commands and values give the same results on the embedded engine as on Redis and Valkey.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tofu_relay_store::engine::{Engine, Sandbox, Script};
use tofu_relay_testkit::RedisServer;

use crate::support::*;

const SEEDS: u64 = 60;
const COMMANDS_PER_SEED: usize = 400;

/// Runs one command from each argument, and returns a line for each reply. A word that starts with # is a Lua number.
static COMMANDS: Script = Script::new(
    "commands",
    r#"#!lua
    local function show(value)
      if type(value) == 'number' then return string.format('%.17g', value) end
      if type(value) == 'string' then return '"' .. value .. '"' end
      if type(value) ~= 'table' then return tostring(value) end
      return value.ok or '[' .. table.concat(value, ',') .. ']'
    end
    local lines = {}
    for _, command in ipairs(ARGV) do
      local words = {}
      for word in command:gmatch('([^ ]*) ') do
        words[#words + 1] = word:sub(1, 1) == '#' and tonumber(word:sub(2)) or word
      end
      local ok, reply = pcall(redis.call, unpack(words))
      if ok and words[1] == 'HGETALL' then
        local fields = {}
        for i = 1, #reply, 2 do fields[#fields + 1] = reply[i] .. '=' .. reply[i + 1] end
        table.sort(fields, function(a, b) return a < b end)
        reply = fields
      end
      lines[#lines + 1] = ok and show(reply) or 'an error'
    end
    return table.concat(lines, '\n')"#,
);

/// Capitals in angle brackets are drawn by [`fill`]. The set `lex` has equal scores, as BYLEX requires.
const TEMPLATES: &[&str] = &[
    "GET <K>",
    "GET <S>",
    "SET <S> <VALUE> <SET>",
    "SET <S> <VALUE> <SET> <SET>",
    "set <K> <VALUE> nx",
    "DEL <K>",
    "DEL <S> <K>",
    "PEXPIRE <K> <TTL>",
    "HGET <H> <M>",
    "HSET <H> <M> <VALUE>",
    "HSET <H> <M> <VALUE> <M> <VALUE>",
    "HSET <H> <M>",
    "HDEL <H> <M> <M>",
    "HGETALL <H>",
    "HLEN <H>",
    "ZADD <Z> <SCORE> <M>",
    "ZADD <Z> <SCORE> <M> <SCORE> <M> <SCORE> <M>",
    "ZADD <Z> <SCORE> <M> nonsense <M>",
    "ZSCORE <Z> <M>",
    "ZREM <Z> <M> <M>",
    "ZCARD <Z>",
    "ZCOUNT <Z> <BOUND> <BOUND>",
    "ZRANGE <Z> <BOUND> <BOUND> BYSCORE <LIMIT>",
    "ZRANGE <Z> -inf <BOUND> byscore <LIMIT>",
    "ZADD <LEX> 0 <M> 0 <M>",
    "ZREM <LEX> <M>",
    "ZRANGE <LEX> <NAME> <NAME> BYLEX <LIMIT>",
    "ZRANGE <LEX> <NAME> + BYLEX <LIMIT>",
];

/// Choices are separated by `|`. `_` is an empty word.
fn fill(word: &str) -> &str {
    match word {
        "<K>" => "@s|@h|@z|@zz",
        "<S>" => "@s|@s|@s|@s|@s|@s|@s|@zz",
        "<H>" => "@h|@h|@h|@h|@h|@s|@zz",
        "<Z>" => "@z|@z|@z|@z|@zz|@h",
        "<LEX>" => "@lex",
        "<M>" => "_|a|ab|b|c|d|é|#7",
        "<VALUE>" => "_|text|5|#-3|007|+1|#1790000000123456|9223372036854775807",
        "<SET>" => "|||NX|PX 3600000|PX #7200000|PXAT 99999999999999|PXAT 1|PX 0|PX soon",
        "<TTL>" => "3600000|#7200000|#10800000|0|-5|1.5",
        "<SCORE>" => "0|1|#2|-1|#-40|1e3|#1790000000123456|1790000000123457|#9007199254740992|-9007199254740992",
        "<BOUND>" => "-inf|-inf|+inf|+inf|(-inf|0|(0|#1|(2|1.5|(-1.5|(1790000000123456|#1790000000123456|1.79e+15|x",
        "<NAME>" => "-|-|+|+|[|(|[a|(a|(ab|[b|(d|[é|a",
        "<LIMIT>" => "||LIMIT 0 2|LIMIT #1 #1|LIMIT 1 -1|LIMIT 0 0|LIMIT -1 2|LIMIT 1",
        literal => literal,
    }
}

fn random_command(rng: &mut StdRng, tag: &str) -> String {
    loop {
        let template = TEMPLATES.choose(rng).unwrap().split(' ');
        let words: Vec<_> =
            template.map(|word| *fill(word).split('|').collect::<Vec<_>>().choose(rng).unwrap()).collect();
        // Redis lets an option of SET come twice. No script should, and the embedded engine refuses it.
        let option = |index: usize| words.get(index).and_then(|option| option.split(' ').next());
        if words[0] != "SET" || option(3) != option(4) {
            let words = words.iter().filter(|word| !word.is_empty());
            return words.map(|word| word.replace('@', tag).replace('_', "") + " ").collect();
        }
    }
}

#[tokio::test]
async fn commands_agree() {
    let (servers, dir) = ([RedisServer::start(), RedisServer::valkey()], tempfile::tempdir().unwrap());
    let embedded = Engine::embedded(dir.path()).unwrap();
    let references = [connect(&servers[0].url()).await, connect(&servers[1].url()).await];
    let mut errors = 0;
    for seed in 0..SEEDS {
        let (mut rng, tag) = (StdRng::seed_from_u64(seed), format!("{{{seed}}}"));
        let keys = ["s", "h", "z", "zz", "lex"].map(|name| format!("{tag}{name}"));
        let keys = keys.each_ref().map(String::as_str);
        let commands: Vec<_> = (0..COMMANDS_PER_SEED).map(|_| random_command(&mut rng, &tag)).collect();
        let commands: Vec<_> = commands.iter().map(String::as_str).collect();
        for batch in commands.chunks(50) {
            let ours = run(&embedded, &COMMANDS, &keys, batch).await.unwrap();
            assert_eq!(ours.lines().count(), batch.len());
            errors += ours.matches("an error").count();
            for (reference, name) in references.iter().zip(["Redis", "Valkey"]) {
                let theirs = run(reference, &COMMANDS, &keys, batch).await.unwrap();
                for (command, (ours, theirs)) in batch.iter().zip(ours.lines().zip(theirs.lines())) {
                    assert_eq!(ours, theirs, "seed {seed}, against {name}: {command}");
                }
            }
        }
    }
    assert!(errors < SEEDS as usize * COMMANDS_PER_SEED / 2, "most commands should succeed, but {errors} failed");
}

/// A Lua expression. Maps have one entry that is not nil, because the order of several is not defined.
fn random_value(rng: &mut StdRng, depth: u32) -> String {
    let choose =
        |rng: &mut StdRng, choices: &str| choices.split('|').collect::<Vec<_>>().choose(rng).unwrap().to_string();
    match rng.random_range(0..if depth < 3 { 8 } else { 5 }) {
        0 => choose(rng, "nil|true|false|{}|type|0.5|0.1|-1e300|1/0|-1/0|2^64|2^63|-2^63|-1/(1/0)"),
        1 | 2 => format!("{}(2^{} + {})", choose(rng, "|-"), rng.random_range(0..=53), rng.random_range(-1..=1)),
        3 | 4 => format!(r"string.rep('\255', {})", choose(rng, "0|1|31|32|255|256|65535|65536")),
        5 | 6 => {
            let length = *[1, 2, 3, 15, 16].choose(rng).unwrap();
            format!("{{{}}}", (0..length).map(|_| random_value(rng, depth + 2) + ",").collect::<String>())
        }
        _ => format!("{{gone = nil, [{}] = {}}}", choose(rng, "'k'|0|1|2|-1|1.5|true"), random_value(rng, depth + 1)),
    }
}

#[tokio::test]
async fn cmsgpack_agrees() {
    let redis = RedisServer::start();
    let (reference, mut sandbox) = (connect(&redis.url()).await, Sandbox::new());
    let too_deep = format!("{}1{}", "{".repeat(20), "}".repeat(20));
    let random = (0..500).map(|seed| random_value(&mut StdRng::seed_from_u64(seed), 0));
    for value in random.chain([too_deep]) {
        let round_trip = script(&format!(
            "#!lua\nlocal packed = cmsgpack.pack({value})\nreturn packed .. cmsgpack.pack((cmsgpack.unpack(packed)))"
        ));
        let (ours, theirs) = (sandbox.run(round_trip, &[], &[]), reference.run(round_trip, &[], &[]).await);
        assert!(ours.unwrap() == theirs.unwrap(), "{value}");
    }

    // Several values in one string, as a room's script replies.
    let several = script("#!lua\nreturn cmsgpack.pack({cmsgpack.unpack(cmsgpack.pack({k = 1}, true))})");
    assert_eq!(sandbox.run(several, &[], &[]).unwrap(), reference.run(several, &[], &[]).await.unwrap());

    // Every marker, before enough bytes and before too few.
    let unpack = script("#!lua\nreturn cmsgpack.pack((cmsgpack.unpack(ARGV[1])))");
    for marker in 0..=u8::MAX {
        for rest in [&[][..], &[1; 40], &[0, 0, 0, 1, 1, 1, 1, 1], &[0xff; 8]] {
            let input = [&[marker], rest].concat();
            let (ours, theirs) = (sandbox.run(unpack, &[], &[&input]), reference.run(unpack, &[], &[&input]).await);
            assert_eq!(ours.ok(), theirs.ok(), "{input:02x?}");
        }
    }
}
