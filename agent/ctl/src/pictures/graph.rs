//! The hierarchy, the constraints, the mappings, the services and the cascades, as DOT and as Mermaid.

use std::fmt::Write;

use rbac_host::text::printable;
use rbac_policy::cascade::{Cascade, cascades};
use rbac_policy::{Edge, Policy, Role};
use serde::Serialize;

#[derive(Serialize)]
pub struct Graph {
    nodes: Vec<Node>,
    edges: Vec<Line>,
}

#[derive(Serialize)]
struct Node {
    /// Made up here, so that no name is ever read as syntax.
    id: String,
    /// `role`, `service`, `ssd`, `dsd`, `wall`, or `label` on the route of a cascade.
    kind: &'static str,
    /// A name, and then notes.
    label: Vec<String>,
    /// A domain, the levels, or a cascade.
    group: Option<String>,
}

#[derive(Serialize)]
struct Line {
    from: String,
    to: String,
    kind: Kind,
    label: String,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Junior,
    Mapping,
    Constraint,
    /// From a service to one of its roles.
    Assignment,
    /// A step from one label to the next.
    Cascade,
    /// From a role to one that it may assign or enable.
    Delegation,
}

impl Graph {
    pub fn of(policy: &Policy) -> Self {
        let (mut nodes, mut edges) = (Vec::new(), Vec::new());
        for (id, role) in policy.roles.iter() {
            let domain =
                Some(policy.domains[role.domain.0].to_string()).filter(|name| !name.is_empty());
            let label = std::iter::once(policy.roles.name(id).to_string())
                .chain(notes(policy, role))
                .collect();
            nodes.push(Node {
                id: format!("r{}", id.0),
                kind: "role",
                label,
                group: role.level.map(|_| "levels".into()).or(domain),
            });
            edges.extend(role.juniors.iter().map(|edge| Line {
                from: format!("r{}", id.0),
                to: format!("r{}", edge.junior.0),
                kind: if edge.mapping.is_some() { Kind::Mapping } else { Kind::Junior },
                label: if role.level.is_some() { String::new() } else { edge_label(policy, edge) },
            }));
        }
        for it in policy.delegations() {
            let verbs = [("assigns", &it.assign), ("enables", &it.enable)];
            for (verb, target) in
                verbs.iter().flat_map(|(verb, all)| all.iter().map(move |it| (verb, it)))
            {
                let [from, to] = [it.role, *target].map(|role| format!("r{}", role.0));
                edges.push(Line { from, to, kind: Kind::Delegation, label: (*verb).into() });
            }
        }
        for (index, (name, service)) in policy.services.iter().enumerate() {
            let id = format!("s{index}");
            edges.extend(service.assignments.iter().map(|it| Line {
                from: id.clone(),
                to: format!("r{}", it.role.0),
                kind: Kind::Assignment,
                label: it.when.map_or("", |_| policy.schedule_label(it.when)).into(),
            }));
            let label =
                [name.to_string()].into_iter().chain(service.confined.then(|| "confined".into()));
            nodes.push(Node { id, kind: "service", label: label.collect(), group: None });
        }
        for (kind, title, constraints) in [
            ("ssd", "SSD", &policy.ssd),
            ("dsd", "DSD", &policy.dsd),
            ("wall", "Wall", &policy.walls),
        ] {
            for (index, it) in constraints.iter().enumerate() {
                let id = format!("{kind}{index}");
                let named =
                    format!("{title} {}", it.name.as_deref().unwrap_or_default()).trim().to_owned();
                let when = it.when.map(|_| policy.schedule_label(it.when).to_owned());
                let permissions = it.permissions.iter().map(|it| policy.permission_name(*it));
                let label = [named, format!("fewer than {}", it.n)].into_iter().chain(permissions);
                let label = label.chain(it.terms(policy)).chain(when).collect();
                edges.extend(it.roles.iter().map(|role| Line {
                    from: format!("r{}", role.0),
                    to: id.clone(),
                    kind: Kind::Constraint,
                    label: String::new(),
                }));
                nodes.push(Node { id, kind, label, group: None });
            }
        }
        let mut graph = Self { nodes, edges };
        cascades(policy)
            .iter()
            .enumerate()
            .for_each(|(index, it)| graph.add_cascade(policy, index, it));
        graph
    }

    fn add_cascade(&mut self, policy: &Policy, index: usize, cascade: &Cascade) {
        let id = |step: usize| format!("c{index}s{step}");
        let group = format!("cascade {}: needs assurance {}", index + 1, cascade.needs);
        let labels =
            std::iter::once(&cascade.from).chain(cascade.route.iter().map(|step| &step.to));
        self.nodes.extend(labels.enumerate().map(|(step, label)| Node {
            id: id(step),
            kind: "label",
            label: vec![policy.label_name(label).to_string()],
            group: Some(group.clone()),
        }));
        self.edges.extend(cascade.route.iter().enumerate().map(|(index, step)| Line {
            from: id(index),
            to: id(index + 1),
            kind: Kind::Cascade,
            label: step.describe(policy),
        }));
    }

    pub fn dot(&self) -> String {
        let quoted = |lines: &[String]| {
            let lines: Vec<String> = lines
                .iter()
                .map(|line| {
                    printable(line).replace('&', "&amp;").replace('\\', "\\\\").replace('"', "\\\"")
                })
                .collect();
            format!("\"{}\"", lines.join("\\n"))
        };
        let mut text = "digraph policy {\n  graph [fontname=sans]\n  edge [fontname=sans, fontsize=10]\n  \
                        node [fontname=sans, shape=box, style=\"rounded,filled\", fillcolor=\"#e8f0fe\"]\n"
            .to_owned();
        for (index, (group, nodes)) in self.groups().into_iter().enumerate() {
            text.extend(group.map(|name| {
                format!("  subgraph cluster{index} {{\n  label={}\n", quoted(&[name.to_owned()]))
            }));
            for node in nodes {
                let style = match node.kind {
                    "role" => "",
                    "service" => ", shape=component, style=filled, fillcolor=\"#e6f4ea\"",
                    _ => ", shape=octagon, style=filled, fillcolor=\"#fde7e5\"",
                };
                let _ = writeln!(text, "  {} [label={}{style}]", node.id, quoted(&node.label));
            }
            text.extend(group.map(|_| "  }\n"));
        }
        for line in &self.edges {
            let style = match line.kind {
                Kind::Junior => "",
                Kind::Assignment => ", style=dashed",
                Kind::Delegation => ", color=\"#1b7f4b\", style=dashed",
                Kind::Mapping => ", color=\"#1a56c4\", penwidth=2",
                Kind::Cascade => ", color=\"#b3261e\", penwidth=2",
                Kind::Constraint => ", color=\"#b3261e\", style=dotted, dir=none",
            };
            let _ = writeln!(
                text,
                "  {} -> {} [label={}{style}]",
                line.from,
                line.to,
                quoted(&[format!(" {}", line.label)])
            );
        }
        text + "}"
    }

    pub fn mermaid(&self) -> String {
        let quoted = |lines: &[String]| {
            let plain = |c: char| {
                if c.is_alphanumeric() || " .,-/".contains(c) {
                    c.to_string()
                } else {
                    format!("#{};", c as u32)
                }
            };
            let lines: Vec<String> =
                lines.iter().map(|line| printable(line).chars().map(plain).collect()).collect();
            format!("\"{}\"", lines.join("<br>"))
        };
        let mut lines = vec!["flowchart TD".to_owned()];
        for (index, (group, nodes)) in self.groups().into_iter().enumerate() {
            lines
                .extend(group.map(|name| {
                    format!("  subgraph group{index}[{}]", quoted(&[name.to_owned()]))
                }));
            lines.extend(nodes.into_iter().map(|node| match node.kind {
                "role" => format!("  {}({})", node.id, quoted(&node.label)),
                "service" => format!("  {}[[{}]]", node.id, quoted(&node.label)),
                _ => format!("  {}{{{{{}}}}}", node.id, quoted(&node.label)),
            }));
            lines.extend(group.map(|_| "  end".to_owned()));
        }
        lines.extend(self.edges.iter().map(|line| {
            let arrow = match line.kind {
                Kind::Junior => "-->",
                Kind::Assignment | Kind::Delegation => "-.->",
                Kind::Mapping | Kind::Cascade => "==>",
                Kind::Constraint => "-.-",
            };
            let label = if line.label.is_empty() {
                String::new()
            } else {
                format!("|{}|", quoted(std::slice::from_ref(&line.label)))
            };
            format!("  {} {arrow}{label} {}", line.from, line.to)
        }));
        lines.join("\n")
    }

    fn groups(&self) -> std::collections::BTreeMap<Option<&str>, Vec<&Node>> {
        let mut groups = std::collections::BTreeMap::<_, Vec<_>>::new();
        self.nodes
            .iter()
            .for_each(|node| groups.entry(node.group.as_deref()).or_default().push(node));
        groups
    }
}

fn notes(policy: &Policy, role: &Role) -> impl Iterator<Item = String> {
    let is_limited = !role.shared_limits().is_empty() || !role.default_limits().is_empty();
    let flags = [
        (!role.enabled, "disabled"),
        (is_limited, "limited"),
        (role.approval.is_some(), "needs approval"),
    ];
    let when = role.when.map(|_| policy.schedule_label(role.when).to_owned());
    let proof = role.authenticate.map(|it| format!("proof by {it}"));
    let events = role.administers.iter().flat_map(|it| &it.events).map(|it| format!("raises {it}"));
    when.into_iter()
        .chain(proof)
        .chain(events)
        .chain(flags.into_iter().filter(|(is_so, _)| *is_so).map(|(_, note)| note.to_owned()))
}

fn edge_label(policy: &Policy, edge: &Edge) -> String {
    let kind = ["", "I", "A", "IA"][usize::from(edge.inherits) + 2 * usize::from(edge.activates)];
    let parts = [
        Some(kind),
        (!edge.strong).then_some("weak"),
        edge.mapping.filter(|index| !policy.mappings[*index].transitive).map(|_| "not transitive"),
        edge.when.map(|_| policy.schedule_label(edge.when)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
