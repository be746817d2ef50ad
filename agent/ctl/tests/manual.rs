//! The policies and the offline commands that the manual shows.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The fenced blocks of one language, each with the name of its page.
fn blocks(language: &str) -> Vec<(String, String)> {
    let docs = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|page| page.unwrap().path());
    let mut found = Vec::new();
    for page in docs.chain([Path::new(ROOT).join("README.md")]) {
        for block in fs::read_to_string(&page).unwrap().split(&format!("```{language}\n")).skip(1) {
            found.push((page.display().to_string(), block.split("```").next().unwrap().into()));
        }
    }
    assert!(!found.is_empty(), "the manual has no {language} blocks");
    found
}

fn rbacctl(arguments: &str, directory: impl AsRef<Path>) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rbacctl"));
    command.args(arguments.split_whitespace()).current_dir(directory).output().unwrap()
}

#[test]
fn every_policy_is_valid() {
    let directory = tempfile::tempdir().unwrap();
    let examples = format!("{ROOT}/policies/composition");
    std::os::unix::fs::symlink(examples, directory.path().join("composition")).unwrap();
    for (page, policy) in blocks("toml") {
        fs::write(directory.path().join("policy.toml"), &policy).unwrap();
        let checked = rbacctl("check policy.toml", &directory);
        assert!(checked.status.success(), "{page}:\n{policy}\n{checked:?}");
    }
}

#[test]
fn every_transcript_is_what_the_command_prints() {
    for (page, transcript) in blocks("console") {
        for step in transcript.split("$ rbacctl ").skip(1) {
            let (arguments, shown) = step.split_once('\n').unwrap();
            let printed = rbacctl(arguments, format!("{ROOT}/policies")).stdout;
            assert_eq!(String::from_utf8(printed).unwrap(), shown, "{page}: {arguments}");
        }
    }
}
