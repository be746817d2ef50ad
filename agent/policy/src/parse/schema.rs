//! The JSON Schema of a policy file, made from the declarations of its keys.

use rbac_terms::Op;
use rbac_terms::limits::HIGHEST_PRIORITY;
use serde_json::{Map, Value, json};

use super::declaration::*;
use super::keys::{section, setting};

type Definitions = Map<String, Value>;

pub fn schema() -> Value {
    let mut definitions = Definitions::new();
    let keys = [setting::TABLE.keys, section::TABLE.keys].concat();
    let mut schema = with_keys(&keys, &mut definitions);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "rbacd policy".into();
    schema["description"] = "An rbacd policy, or a file that one includes. `rbacctl check` also \
        checks its names, schedules and constraints."
        .into();
    schema["definitions"] = definitions.into();
    schema
}

fn with_keys(keys: &[&PolicyKey], definitions: &mut Definitions) -> Value {
    let properties: Map<_, _> = (keys.iter())
        .map(|key| (key.name.to_owned(), described(&key.kind, key.description, definitions)))
        .filter(|(_, schema)| !schema.is_null())
        .collect();
    let mut table = json!({ "type": "object", "additionalProperties": false });
    if !properties.is_empty() {
        table["properties"] = properties.into();
    }
    let required =
        keys.iter().filter(|key| !matches!(key.presence, Presence::Optional | Presence::Short));
    let required: Vec<_> = required.map(|key| key.name).collect();
    if !required.is_empty() {
        table["required"] = required.into();
    }
    table
}

fn described(kind: &dyn Kind, description: &str, definitions: &mut Definitions) -> Value {
    let mut schema = kind.schema(description, definitions);
    if schema.is_object() {
        schema["description"] = description.into();
    }
    schema
}

/// Forms of different types become one schema, since with `anyOf` an editor would mark a whole
/// list for one misspelt key.
fn either(first: Value, second: Value) -> Value {
    let all = |value: &Value| value.as_array().cloned().unwrap_or_else(|| vec![value.clone()]);
    let types = |form: &Value| form.get("type").filter(|_| form.get("enum").is_none()).map(all);
    match (types(&first), types(&second), [first, second]) {
        (Some(one), Some(other), [Value::Object(mut merged), Value::Object(rest)])
            if !one.iter().any(|name| other.contains(name)) =>
        {
            merged.extend(rest);
            merged.insert("type".into(), [one, other].concat().into());
            merged.into()
        }
        (.., forms) => {
            let flat = forms.iter().flat_map(|form| all(form.get("anyOf").unwrap_or(form)));
            json!({ "anyOf": flat.collect::<Vec<_>>() })
        }
    }
}

impl Kind for Table {
    fn schema(&self, description: &str, definitions: &mut Definitions) -> Value {
        let link = json!({ "$ref": format!("#/definitions/{}", self.name) });
        if definitions.contains_key(self.name) {
            return link;
        }
        // A table may refer to itself.
        definitions.insert(self.name.into(), Value::Null);
        let mut table = with_keys(self.keys, definitions);
        if let Some(main) = self.main_key() {
            table = either(table, main.kind.schema(main.description, definitions));
        }
        for form in self.forms {
            match form {
                Form::OrText => table = either(table, json!({ "type": "string" })),
                Form::OrList => {
                    // A list of short forms is a list of such tables already.
                    if let Some(Value::Array(forms)) = table.get_mut("anyOf") {
                        forms.retain(|form| form["type"] != "array");
                    }
                    table = either(table, json!({ "type": "array", "items": link }));
                }
                Form::AtMost(most) => table["maxItems"] = json!(most),
                Form::Dotted => table["additionalProperties"] = link.clone(),
                Form::NeedsEither(keys) => {
                    table["anyOf"] = json!(keys.map(|key| json!({ "required": [key.name] })));
                }
            }
        }
        let own = self.description;
        table["description"] = if own.is_empty() { description } else { own }.into();
        definitions.insert(self.name.into(), table);
        link
    }
}

impl<T: Sync> Kind for Choice<T> {
    fn schema(&self, _: &str, _: &mut Definitions) -> Value {
        let words: Vec<_> = self.0.iter().map(|(word, _)| word).collect();
        json!({ "type": "string", "enum": words })
    }
}

macro_rules! schemas {
    ($($kind:ty: |$this:pat_param, $text:pat_param, $definitions:pat_param| $schema:expr;)*) => {$(
        impl Kind for $kind {
            fn schema(&self, $text: &str, $definitions: &mut Definitions) -> Value {
                let $this = self;
                $schema
            }
        }
    )*};
}

schemas! {
    Text: |_, _, _| json!({ "type": "string" });
    Operation: |_, _, _| json!({ "type": "string", "enum": Op::EVERY.map(Op::name) });
    Flag: |Flag(default), _, _| json!({ "type": "boolean", "default": default });
    Exactly: |Exactly(number), _, _| json!({ "type": "integer", "enum": [number] });
    Count: |Count(least), _, _| {
        json!({ "type": "integer", "minimum": least, "maximum": Count::MOST })
    };
    Priority: |_, _, _| {
        json!({ "type": "integer", "minimum": -HIGHEST_PRIORITY, "maximum": HIGHEST_PRIORITY })
    };
    List: |List(item), text, tables| {
        either(item.schema(text, tables), StrictList(0, *item).schema(text, tables))
    };
    NonEmptyList: |NonEmptyList(item), text, tables| {
        either(item.schema(text, tables), StrictList(1, *item).schema(text, tables))
    };
    // The items repeat the description, because Taplo shows theirs for the key.
    StrictList: |StrictList(least, item), text, tables| {
        json!({ "type": "array", "items": described(*item, text, tables), "minItems": least })
    };
    Nested: |Nested(table), text, tables| table.schema(text, tables);
    ByName: |ByName(value), text, tables| {
        json!({ "type": "object", "additionalProperties": value.schema(text, tables) })
    };
    Either: |Either(first, second), text, tables| {
        either(first.schema(text, tables), second.schema(text, tables))
    };
    Misplaced: |_, _, _| Value::Null;
}
