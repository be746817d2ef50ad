//! `graph` and `timeline`.

mod graph;
mod week;

use rbac_engine::Engine;
use rbac_terms::Person;
use serde_json::json;

use crate::cli::{GraphFormat, TimelineFormat};
use crate::failure::{Outcome, YES};
use crate::output::Output;

pub fn graph(out: &Output, engine: &Engine, format: GraphFormat) -> Outcome {
    let graph = graph::Graph::of(engine.policy());
    out.report(&graph, |graph| match format {
        GraphFormat::Dot => out.lines(&graph.dot()),
        GraphFormat::Mermaid => out.lines(&graph.mermaid()),
    });
    Ok(YES)
}

pub fn timeline(
    out: &Output,
    engine: &Engine,
    person: &Person,
    role: Option<String>,
    format: TimelineFormat,
) -> Outcome {
    let week = match role {
        Some(role) => week::Week::of_role(engine, engine.policy().role_id(&role)?),
        None => week::Week::of_user(engine, person),
    };
    out.report(&json!({ "title": week.title, "rows": week.windows() }), |_| match format {
        TimelineFormat::Text => out.lines(&week.text()),
        TimelineFormat::Svg => out.lines(&week.svg()),
    });
    Ok(YES)
}
