//! The part of JSON Schema draft 7 that the schema uses. The crates that do all of it turn on
//! features in the product's own dependencies, so the tests would build another product.

use serde_json::Value;

use crate::SCHEMA;

pub fn resolved(schema: &Value) -> &Value {
    match schema["$ref"].as_str() {
        Some(link) => SCHEMA.pointer(&link[1..]).unwrap_or_else(|| panic!("there is no {link}")),
        None => schema,
    }
}

pub fn one_or_many(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

pub fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_i64() => "integer",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

pub fn accepts(schema: &Value, value: &Value) -> bool {
    let schema = resolved(schema);
    let Some(keywords) = schema.as_object() else { return schema.as_bool().unwrap() };
    let (number, list, table) = (value.as_i64(), value.as_array(), value.as_object());
    keywords.iter().all(|(keyword, rule)| {
        let (mut rules, bound) = (one_or_many(rule).iter(), || rule.as_i64().unwrap());
        let mut entries = table.into_iter().flatten();
        match keyword.as_str() {
            "$schema" | "$comment" | "title" | "description" | "default" | "definitions" => true,
            "type" => rules.any(|it| it == type_of(value)),
            "enum" => rules.any(|it| it == value),
            "anyOf" => rules.any(|it| accepts(it, value)),
            "minimum" => number.is_none_or(|it| it >= bound()),
            "maximum" => number.is_none_or(|it| it <= bound()),
            "minItems" => list.is_none_or(|it| it.len() as i64 >= bound()),
            "maxItems" => list.is_none_or(|it| it.len() as i64 <= bound()),
            "items" => list.into_iter().flatten().all(|it| accepts(rule, it)),
            "required" => {
                table.is_none_or(|it| rules.all(|key| it.contains_key(key.as_str().unwrap())))
            }
            "properties" => {
                entries.all(|(key, it)| rule.get(key).is_none_or(|rule| accepts(rule, it)))
            }
            "additionalProperties" => entries
                .all(|(key, it)| schema["properties"].get(key).is_some() || accepts(rule, it)),
            _ => panic!("this validator does not know `{keyword}`; add it"),
        }
    })
}

pub fn is_valid(policy: &str) -> bool {
    accepts(&SCHEMA, &json(toml::Value::Table(policy.parse().unwrap())))
}

/// Dates become strings, as they do in Taplo.
fn json(value: toml::Value) -> Value {
    match value {
        toml::Value::Datetime(date) => date.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(json).collect(),
        toml::Value::Table(table) => table.into_iter().map(|(key, it)| (key, json(it))).collect(),
        other => serde_json::to_value(other).unwrap(),
    }
}
