//! `reason`, `auditors`, `history`, `notify` and `[[tests]]`.

use rbac_terms::{Instant, Op, limits};
use regex_lite::RegexBuilder;

use super::keys::{role, section, setting, test};
use super::node::{Node, Value};
use super::objects::normal_path;
use super::scope::Scope;
use crate::{Circumstances, ReasonRule, Test, port_asked};

/// Of a compiled pattern. It bounds the time that one match takes.
const PATTERN_BYTES: usize = 1 << 18;

impl Scope<'_> {
    pub(super) fn reason_rule(&mut self, table: &Node) -> Option<ReasonRule> {
        let node = table.get(&role::REASON)?;
        if let Value::Boolean(is_needed) = node.value {
            return is_needed.then_some(ReasonRule::Any);
        }
        let text = node.text(self.report)?;
        if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
            let message = format!("in quotes, `{text}` is a word that each reason must have");
            self.report.error(node.at, message, "leave out the quotes");
        }
        let built = RegexBuilder::new(text).size_limit(PATTERN_BYTES).build();
        let built =
            built.map_err(|error| format!("`{text}` is not a regular expression: {error}").into());
        node.explained(built, "write one such as 'OPS-[0-9]+'", self.report)
            .map(ReasonRule::Matching)
    }

    pub(super) fn read_evidence(&mut self, main: &Node) {
        if let Some(auditors) = main.get(&setting::AUDITORS) {
            self.policy.evidence.auditors = self.roles(auditors);
        }
        if let Some(history) = self.duration(main, &setting::HISTORY) {
            self.policy.evidence.history = history;
        }
        let words = main.list(&setting::NOTIFY);
        let command: Vec<String> =
            words.iter().filter_map(|it| Some(it.text(self.report)?.into())).collect();
        let is_one_text =
            main.get(&setting::NOTIFY).is_some_and(|it| matches!(it.value, Value::Text(_)));
        if let Some((program, node)) = command.first().zip(words.first())
            && (!program.starts_with('/') || (is_one_text && program.contains(' ')))
        {
            let message =
                "`notify` is run with no shell, so it needs an absolute path and a list of words";
            self.report.error(
                node.at,
                message,
                r#"write it as ["/usr/local/bin/page", "--team=ops"]"#,
            );
        }
        self.policy.evidence.notify = command;
    }

    pub(super) fn read_tests(&mut self) {
        for table in self.sections(&section::TESTS).flat_map(Node::items) {
            if self.policy.evidence.tests.len() >= limits::TESTS {
                let message = format!("a policy has at most {} tests", limits::TESTS);
                return self.report.error(table.at, message, "remove some");
            }
            table.check_keys(&test::TABLE, self.report);
            let read = self.test(table);
            self.policy.evidence.tests.extend(read);
        }
    }

    fn test(&mut self, table: &Node) -> Option<Test> {
        let user = table.find(&test::USER, self.report).and_then(|it| it.text(self.report));
        let access = table.find(&test::ACCESS, self.report).and_then(|it| self.access(it));
        let expected = table.choice(&test::EXPECT, self.report);
        let groups = table.get(&test::GROUPS).map(|node| {
            node.items().iter().filter_map(|it| Some(it.text(self.report)?.into())).collect()
        });
        let time = table.get(&test::AT).and_then(|node| {
            let parsed = Instant::parse(node.text(self.report)?, &self.zone).map_err(Into::into);
            node.explained(parsed, "write a time such as \"2027-01-04T03:00\"", self.report)
        });
        let program = table.get(&test::USING).and_then(|it| self.object(it));
        let circumstances =
            Circumstances { program, is_owner: table.flag(&test::OWNER, self.report) };
        let (op, path) = access?;
        Some(Test {
            at: table.at,
            user: user?.into(),
            groups,
            op,
            path,
            circumstances,
            time,
            expected: expected?,
        })
    }

    fn access(&mut self, node: &Node) -> Option<(Op, String)> {
        let advice = "write an operation and an absolute path, such as \"read /srv/uploads/x\"";
        let text = node.text(self.report)?.trim();
        let (op, path) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let op = node.explained(op.parse(), advice, self.report)?;
        if let Some(port) = port_asked(op, path.trim_start()) {
            return Some((op, node.explained(port, advice, self.report)?.to_string()));
        }
        let path =
            normal_path(path.trim_start()).map_err(|(fault, _)| format!("the path {fault}").into());
        Some((op, node.explained(path, advice, self.report)?))
    }
}
