//! Holds replies to the OpenAPI description: a listed status, and exactly the described fields.

use crate::support::{Relay, call};
use serde_json::{Map, Value, json};
use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::LazyLock;
use tofu_relay_testkit::ADMIN_TOKEN;
use tofu_relay_testkit::http::{self, Method, Response};

/// As a relay serves it.
static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    let relay = Relay::embedded();
    let mut stream = TcpStream::connect(relay.a().addr()).unwrap();
    stream.write_all(b"GET /openapi.json HTTP/1.0\r\n\r\n").unwrap();
    serde_json::from_str(io::read_to_string(stream).unwrap().split_once("\r\n\r\n").unwrap().1).unwrap()
});

pub fn check(method: &Method, path: &str, reply: &Response) {
    let segments = Vec::from_iter(path.split('?').next().unwrap().split('/').filter(|segment| !segment.is_empty()));
    let is_its = |pattern: &str| {
        let parts = Vec::from_iter(pattern.split_terminator('/').skip(1));
        parts.len() == segments.len() && parts.iter().zip(&segments).all(|(a, b)| a == b || a.starts_with('{'))
    };
    let (_, item) =
        paths().filter(|(it, _)| is_its(it)).min_by_key(|(it, _)| it.matches('{').count()).expect("a described path");
    let responses = &item[method.as_str().to_lowercase()]["responses"];
    let described = responses.get(reply.status.to_string()).or(responses.get(format!("{}XX", reply.status / 100)));
    let described = described.unwrap_or_else(|| panic!("{method} {path}: undescribed {} {}", reply.status, reply.text));
    if let Some(content) = resolve(described)["content"].get("application/json") {
        assert!(fits(&reply.json, &content["schema"]), "{method} {path}: not as described: {}", reply.text);
    }
}

fn paths() -> impl Iterator<Item = (&'static String, &'static Value)> {
    DESCRIPTION["paths"].as_object().unwrap().iter()
}

fn resolve(value: &Value) -> &Value {
    value["$ref"].as_str().map_or(value, |target| DESCRIPTION.pointer(&target[1..]).expect("a reference that leads on"))
}

/// An `allOf` of objects, as one.
fn merged(schema: &Value) -> Value {
    let schema = resolve(schema);
    let Some(parts) = schema["allOf"].as_array() else { return schema.clone() };
    let parts = Vec::from_iter(parts.iter().map(merged));
    let properties = parts.iter().flat_map(|part| part["properties"].as_object().unwrap().clone());
    let required = parts.iter().filter_map(|part| part["required"].as_array()).flatten();
    json!({ "type": "object", "properties": Map::from_iter(properties), "required": Vec::from_iter(required) })
}

fn fits(value: &Value, schema: &Value) -> bool {
    let schema = &merged(schema);
    if let Some(choices) = schema["oneOf"].as_array() {
        return choices.iter().filter(|choice| fits(value, choice)).count() == 1;
    }
    let (kind, parts_fit) = match value {
        Value::Null => ("null", true),
        Value::Bool(_) => ("boolean", true),
        Value::Number(number) => ("integer", number.is_u64()),
        Value::String(_) => ("string", schema["enum"].as_array().is_none_or(|allowed| allowed.contains(value))),
        Value::Array(items) => ("array", items.iter().all(|item| fits(item, &schema["items"]))),
        Value::Object(fields) => {
            let mut required = schema["required"].as_array().into_iter().flatten();
            let is_complete = required.all(|name| fields.contains_key(name.as_str().unwrap()));
            let fit = |known: &Value| fields.iter().all(|(name, field)| fits(field, &known[name]));
            ("object", is_complete && schema.get("properties").is_none_or(fit))
        }
    };
    parts_fit && (schema["type"] == kind || schema["type"].as_array().is_some_and(|kinds| kinds.contains(&kind.into())))
}

#[tokio::test]
async fn each_described_route_is_served_guarded_and_takes_no_other_method() {
    let relay = Relay::embedded();
    let (public, admin) = (relay.a().addr(), relay.a().admin_addr());
    let user = relay.account("user", "default").await;
    assert_eq!(http::get(public, "/openapi.json", None).await.json, *DESCRIPTION);
    assert_eq!(http::get(admin, "/openapi.json", None).await.json, *DESCRIPTION);

    for (pattern, item) in paths().filter(|(pattern, _)| *pattern != "/ws") {
        let path = pattern.replace("{user_id}", &user.id).replace("{room_id}", "R");
        let path =
            path.replace("{key_id}", "00000000").replace("{identity_id}", "00000000").replace("{provider}", "oidc");
        let is_admin = item.get("servers").is_some();
        let addr = if is_admin { admin } else { public };
        for method in [Method::GET, Method::POST, Method::PUT, Method::DELETE] {
            let Some(operation) = item.get(method.as_str().to_lowercase()) else {
                let reply = http::request(method.clone(), addr, &path, Some(ADMIN_TOKEN), None).await;
                assert!(reply.status == 405 && reply.headers.contains_key("allow"), "{method} {path}: {reply:?}");
                continue;
            };
            let wrong_credential = if is_admin { &user.key } else { ADMIN_TOKEN };
            let reply = call(method.clone(), addr, &path, Some(wrong_credential), None).await;
            let wants_token = operation["security"][0].is_object() || operation["operationId"] == "signInToConsole";
            assert_eq!(reply.status == 401, wants_token, "{method} {path}: {reply:?}");
            if is_admin {
                assert_eq!(http::request(method, public, &path, Some(ADMIN_TOKEN), None).await.status, 404, "{path}");
            }
        }
    }
}

#[test]
fn every_reference_leads_on_and_every_operation_has_its_own_id() {
    let text = DESCRIPTION.to_string();
    for target in text.split(r##""$ref":"#"##).skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(DESCRIPTION.pointer(target).is_some(), "{target}");
    }
    let operations = paths().flat_map(|(_, item)| item.as_object().unwrap().values());
    let mut ids = Vec::from_iter(operations.filter_map(|operation| operation["operationId"].as_str()));
    ids.sort_unstable();
    assert!(ids.contains(&"renameAccount") && ids.windows(2).all(|pair| pair[0] != pair[1]), "{ids:?}");
}
