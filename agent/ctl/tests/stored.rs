//! The example policies of each release mean what that release said they mean.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// Whether `new` says all that `old` does. A later release may add fields.
fn extends(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(key, old)| new.get(key).is_some_and(|new| extends(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| extends(new, old))
        }
        _ => new == old,
    }
}

fn examples_mean_the_same(release: &str) {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/stored").join(release);
    let reviews = fs::read_to_string(stored.join("reviews.txt")).unwrap();
    let lines: Vec<&str> = reviews.lines().collect();
    assert!(!lines.is_empty());
    for review in lines.chunks(2) {
        let (question, (code, answer)) = (review[0], review[1].split_once(' ').unwrap());
        let mut rbacctl = Command::new(env!("CARGO_BIN_EXE_rbacctl"));
        rbacctl.args(question.split(' ')).current_dir(stored.join("policies"));
        let output = rbacctl.output().unwrap();
        assert_eq!(output.status.code(), code.parse().ok(), "{question}: {output:?}");
        // The words of an error may change.
        if output.status.success() {
            let new: Value = serde_json::from_slice(&output.stdout).unwrap();
            let old: Value = serde_json::from_str(answer).unwrap();
            assert!(extends(&new, &old), "{question}\nwas: {old}\nnow: {new}");
        }
    }
}

#[test]
fn the_examples_of_0_1_mean_the_same() {
    examples_mean_the_same("0.1");
}

#[test]
fn the_examples_of_0_2_mean_the_same() {
    examples_mean_the_same("0.2");
}
