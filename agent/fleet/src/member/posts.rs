//! Orders and sightings as rows.

use anyhow::Result;
use etcd_client::TxnOp;
use rbac_engine::{Change, Posts};
use serde::Serialize;

use super::mirror::ROW_BYTES;
use crate::config::Config;
use crate::keys::Row;

/// With a host's claims and its report, this fits what etcd takes in one request.
const MOST_ROWS: usize = 256;
const MOST_BYTES: usize = 2 * ROW_BYTES;

/// Leaves in `posts` the orders that these write. The rest wait for the next turn.
pub fn writes(config: &Config, posts: &mut Posts) -> Result<Vec<TxnOp>> {
    let (keys, host, mut operations, mut bytes) = (&config.keys, config.host(), Vec::new(), 0);
    let mut add = |key: String, value: Option<String>| {
        bytes += key.len() + value.as_ref().map_or(0, String::len);
        operations.push(match value {
            Some(value) => TxnOp::put(key, value, None),
            None => TxnOp::delete(key, None),
        });
        operations.len() < MOST_ROWS && bytes < MOST_BYTES
    };
    for Change { table, key, value } in posts.old.clone() {
        add(format!("{}{table}/{key}", keys.old()), value);
    }
    let mut count = 0;
    for (digest, posted) in &posts.orders {
        count += 1;
        if !add(keys.post(host, &Row::Order(digest.clone()))?, json(posted)?) {
            break;
        }
    }
    posts.orders.truncate(count);
    for ((role, user), sighting) in &posts.sightings {
        if !add(keys.post(host, &Row::Sighting(role.clone(), user.clone()))?, json(sighting)?) {
            break;
        }
    }
    Ok(operations)
}

fn json(value: &Option<impl Serialize>) -> serde_json::Result<Option<String>> {
    value.as_ref().map(serde_json::to_string).transpose()
}
