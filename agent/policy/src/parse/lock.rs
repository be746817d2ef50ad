//! `[lock]`.

use rbac_terms::{Mode, Report, limits};

use super::keys::{lock, setting};
use super::node::Node;
use crate::Lock;
use crate::keys::Key;

/// That of a main file, whose policy has this mode. What is wrong with it leaves it no easier to open.
pub(super) fn read(main: &Node, mode: Mode, report: &mut Report) -> Option<Lock> {
    let table = main.get(&setting::LOCK)?;
    table.check_keys(&lock::TABLE, report);
    let lines = table.find(&lock::SIGNERS, report).map_or(&[][..], Node::items);
    let mut signers: Vec<Key> = Vec::new();
    for line in lines.iter().take(limits::SIGNERS) {
        match line.parsed::<Key>("", report) {
            Some(key) if signers.iter().any(|it| it.fingerprint == key.fingerprint) => {
                report.error(line.at, "this key is listed twice", "remove one")
            }
            key => signers.extend(key),
        }
    }
    if let Some(line) = lines.get(limits::SIGNERS) {
        let message = format!("a lock has at most {} signers", limits::SIGNERS);
        report.error(line.at, message, "remove some");
    }
    let quorum = table.count(&lock::QUORUM, report).unwrap_or(1) as usize;
    if quorum > lines.len() && table.get(&lock::SIGNERS).is_some() {
        let message = format!(
            "the lock needs {quorum} of {} signers, so nobody could ever change the policy",
            lines.len()
        );
        report.error(table.at, message, "add keys to `signers`, or lower `quorum`");
    }
    let mode = table.choice(&lock::MODE, report).unwrap_or(mode);
    Some(Lock { at: table.at, signers, quorum, mode })
}
